"""From an observation to an image, a source list and a background."""
