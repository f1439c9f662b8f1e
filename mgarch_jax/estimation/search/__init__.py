"""The search for the highest optimum."""
