"""Simulations that test the source list against what is promised of it."""
