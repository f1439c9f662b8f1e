"""Loops whose small arrays are spelt out entry by entry, for a wide batch."""
