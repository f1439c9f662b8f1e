"""Bayesian inference: NUTS from a fit, and forecasts that carry the parameters' uncertainty."""
