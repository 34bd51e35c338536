"""A model's names and values bound to a domain, as the engine's expressions and arrays."""
