"""The mesh, its operators and its files."""
