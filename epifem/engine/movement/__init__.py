"""The implicit movement step: diffusion of many paths at once, conservative and positive."""
