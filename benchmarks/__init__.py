"""slatscope beside what a user would otherwise write or install, on the same work in one run."""
