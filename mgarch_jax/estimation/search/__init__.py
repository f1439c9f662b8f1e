"""The search for a stage's highest optimum: multistart with basin hopping and early stopping.

1. `starts` lays out the planned runs: any given starts, then the model's guesses, each through its
   phases of continuation. A local search ends there.
2. `hopping` proposes more: the model's restarts, and perturbations of the optima so far. Each gets
   a coarse run, which stops early if it gains too slowly to come near the best.
3. `multistart` runs them all in one loop, and refines each coarse run that is promising.
4. `optima` keeps the distinct optima. Each new rival earns the search more starts.

All of its numbers are in `estimation.settings`.
"""
