"""From a boundary or a solid to a mesh."""
