"""Many fits: batches, Monte Carlo studies, back-tests and selection."""
