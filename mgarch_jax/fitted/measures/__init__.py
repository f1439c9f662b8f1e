"""The tables that people publish from a fit: hedges, systemic risk and connectedness."""
