"""The particle filter: a model held to reported counts, one time after another."""
