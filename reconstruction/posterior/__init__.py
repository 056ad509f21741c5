"""What the best model says of the sky, with errors from the posterior around it."""
