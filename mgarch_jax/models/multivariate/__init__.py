"""Volatility processes for several series."""
