"""One run from one start: what a solver is given, and the solvers."""
