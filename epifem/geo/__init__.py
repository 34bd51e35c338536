"""Boundaries, projection, meshing, rasters and tables."""
