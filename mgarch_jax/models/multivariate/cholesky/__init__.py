"""Cholesky GARCH: time-varying betas, and the variances of what they leave."""
