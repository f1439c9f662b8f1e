"""Labelled data in: tables, dates, files, returns and checks."""
