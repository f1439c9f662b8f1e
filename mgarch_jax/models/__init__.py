"""Means, innovation laws and volatility processes."""
