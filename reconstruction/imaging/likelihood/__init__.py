"""The joint likelihood of sources and background, on plain arrays."""
