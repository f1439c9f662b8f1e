"""Scans, small-matrix algebra and elementary functions, arranged for XLA."""
