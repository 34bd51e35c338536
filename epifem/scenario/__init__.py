"""Scenario files: a domain, a model, a start and settings, in TOML, under the names they have in Python."""

from epifem.scenario.scenario import Scenario, read_scenario

__all__ = ["Scenario", "read_scenario"]
