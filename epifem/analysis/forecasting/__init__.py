"""Forecasts as quantiles, and their scores."""
