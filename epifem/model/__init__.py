"""Descriptions of a model: frozen, picklable data with no solver code."""
