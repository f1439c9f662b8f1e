"""Parameters as coordinates in a box."""
