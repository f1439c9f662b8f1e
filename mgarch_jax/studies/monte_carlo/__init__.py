"""Monte Carlo studies: simulate, fit and infer, many times over.

A study is a list of cells, each with a way to draw samples and some estimators to run on them.
`designs` and `estimators` read those from a call, `running` runs them in `batches`, and `study`
holds what comes out.
"""

from mgarch_jax.studies.monte_carlo.call import monte_carlo
from mgarch_jax.studies.monte_carlo.study import Study

__all__ = ["Study", "monte_carlo"]
