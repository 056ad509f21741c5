"""Many trials of simulating and reconstructing, and their statistics."""
