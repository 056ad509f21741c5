"""The forward model: how a sky is modulated into the rows of an observation."""
