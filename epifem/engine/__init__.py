"""Stepping on plain arrays. Knows no file and no CRS."""
