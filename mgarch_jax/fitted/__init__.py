"""One fit: making it, and all that follows from it."""
