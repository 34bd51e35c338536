"""Whether a rare infection spreads: R0 and the growth rate."""
