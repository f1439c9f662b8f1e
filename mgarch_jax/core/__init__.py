"""Interfaces, scans, parameter transforms and small-matrix algebra."""
