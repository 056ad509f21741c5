"""Where the telescope points, and when."""
