"""Results for many members at once, with the verbs of one and tables for answers."""
