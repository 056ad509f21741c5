"""Forecasts or campaigns for each of several values of some settings."""
