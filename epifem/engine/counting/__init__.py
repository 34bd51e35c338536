"""Demographic noise: whole individuals. The rows stay densities, each a count over its node's weight."""
