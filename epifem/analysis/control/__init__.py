"""Interventions chosen to minimise a cost."""
