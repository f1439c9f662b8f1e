"""A Monte Carlo study: do the 95% intervals of a two-step DCC cover at that rate?"""

import numpy as np

import mgarch_jax as mg

margins = {"mu": np.zeros(3), "omega": 0.05, "alpha": 0.08, "beta": 0.87}
params = margins | {"a": 0.05, "b": 0.9, "S": 0.4 + 0.6 * np.eye(3)}
print(mg.monte_carlo(mg.DCC(), params, designs={"n": [500, 2000]}, replications=500, key=0))
