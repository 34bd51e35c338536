"""Terms that act at a distance: convolution over the mesh, contact and aggregation."""
