"""Design studies: forecasts, Monte Carlo campaigns, sweeps, an optimiser and the validation."""
