"""A fit as names, tables and text."""
