"""A user's program may forbid implicit promotion, of ranks and of dtypes. Tracing shows any."""

import jax
import numpy as np
import pytest
from rows import ROWS

import mgarch_jax as mg

FAMILIES = ("garch21-arma-t", "aparch", "egarch", "dcc-gjr-var-t", "bekk", "ogarch", "cholesky")


@pytest.mark.slow
@pytest.mark.parametrize("row", [row for row in ROWS if row.id in FAMILIES])
def test_the_pure_functions_promote_nothing(row):
    model = row.model

    def program(params, y):
        return (
            mg.estimate(model, y, row.method),
            mg.filter(model, params, y),
            mg.forecast(model, params, y, 3),
            mg.simulate(model, params, jax.random.key(0), 5),
            mg.std_errors(model, params, y),
            jax.grad(lambda params: mg.loglik(model, params, y))(params),
            mg.constrain(model, mg.unconstrain(model, params, y), y),
        )

    given = jax.tree.map(np.float32, (row.params, np.zeros((200, row.n))))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.eval_shape(program, *given)
    floats = {leaf.dtype for leaf in jax.tree.leaves(found) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype("float32")}
