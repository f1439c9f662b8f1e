"""Volatility processes for one series."""
