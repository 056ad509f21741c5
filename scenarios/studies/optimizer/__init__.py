"""Choosing pointings, rolls and collimator widths for a goal."""
