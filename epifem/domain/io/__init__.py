"""Mesh files and other libraries' mesh objects: reading, repairing and writing."""
