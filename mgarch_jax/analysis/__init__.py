"""What is done with a model once it has parameters."""
