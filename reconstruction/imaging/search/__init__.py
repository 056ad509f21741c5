"""The search for the model that explains the counts with the fewest sources."""
