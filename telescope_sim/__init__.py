"""From a sky to counts: instruments, schedules, skies and the forward model."""
