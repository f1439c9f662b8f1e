"""Batches of LAPACK calls finish when every core runs one, and give NumPy's answers."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import schur
from processes import run

from mgarch_jax.compiling.program import compiled

# 2,100 is no multiple of the size of any part.
DRAWS = np.random.default_rng(0).normal(size=(3, 700, 5, 8))
MATRICES = DRAWS @ DRAWS.mT


def every_routine(xp, matrices):
    values, vectors = xp.linalg.eigh(matrices)
    orthogonal, upper = xp.linalg.qr(matrices)
    return (
        xp.linalg.cholesky(matrices),
        xp.linalg.solve(matrices, matrices[..., :4] ** 2),
        vectors * values[..., None, :] @ vectors.mT,
        orthogonal @ upper,
        xp.linalg.svd(matrices, compute_uv=False),
        xp.sort(xp.linalg.eigvals(matrices).real),
    )


def test_parts_give_the_whole_batchs_answers():
    ours = compiled()(lambda matrices: every_routine(jnp, matrices))(MATRICES)
    for found, expected in zip(ours, every_routine(np, MATRICES), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_schur_form_has_the_eigenvalues_on_its_diagonal():
    triangle, _ = compiled()(lambda matrices: schur(matrices))(MATRICES)
    found = np.sort(np.diagonal(triangle, axis1=-2, axis2=-1))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(MATRICES), rtol=1e-9)


def test_a_users_own_program_is_left_alone():
    compiled()(lambda matrices: jnp.linalg.cholesky(matrices))(MATRICES)
    assert "while" not in jax.jit(jnp.linalg.cholesky).lower(MATRICES).as_text()


def test_no_routine_is_handed_the_whole_batch_inside_a_users_jit():
    ours = compiled()(lambda matrices: every_routine(jnp, matrices))
    text = jax.jit(lambda matrices: ours(matrices)).lower(MATRICES).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert ["3x700x" in call for call in calls] == [jax.__version_info__ >= (0, 11, 1)] * len(calls)


def test_calls_that_outnumber_xlas_threads_finish():
    """The inverse of the identity has a mean entry of 1/20."""
    program = """
import faulthandler, jax, jax.numpy as jnp, numpy as np
from concurrent.futures import ThreadPoolExecutor
from mgarch_jax.compiling.program import compiled

total = compiled()(lambda a: sum(jnp.linalg.inv(a / k).mean() for k in range(1, 5)))
batch = np.tile(np.eye(20), (300, 1, 1))
faulthandler.dump_traceback_later(120, exit=True)
for call in (total, jax.jit(lambda a: total(a))):
    print(*ThreadPoolExecutor(4).map(lambda _: float(call(batch)), range(40)))
"""
    found = np.array(run(program, PJRT_NPROC="2").split(), float)
    np.testing.assert_allclose(found, np.full(80, (1 + 2 + 3 + 4) / 20), rtol=1e-5)


@pytest.mark.slow
def test_a_study_with_a_solve_at_every_row_finishes():
    program = """
import faulthandler
from cholesky_study import MODEL, design
faulthandler.dump_traceback_later(500, exit=True)
study = mg.monte_carlo(MODEL, design(5), 1000, 32, 0, ["ebe"], search="local")
print(study.estimates.shape[0])
"""
    assert run(program, PYTHONPATH=os.pathsep.join(sys.path), XLA_FLAGS="").strip() == "32"
