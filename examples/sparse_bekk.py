"""A sparse BEKK on ten Dow stocks, tuned by the gradient of a held-out likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from third_party import data_folder

import mgarch_jax as mg

jax.config.update("jax_enable_x64", True)
y = 100 * mg.read_file(data_folder() / "dow_30_1987_2009.csv").to_numpy()[-2500:, :10]
train, tuning, test = slice(1500), slice(1500, 2000), slice(2000, None)
model, diagonal = (mg.Model(mg.BEKK(kind=kind), mg.ZeroMean()) for kind in ("full", "diagonal"))


def held_out(log_strength, start):
    lasso = mg.Lasso(jnp.exp(log_strength), "A", "B", off_diagonal=True)
    found = mg.estimate(model, y[train], penalty=lasso, start=start)
    rows = mg.filter(model, found.params, y).loglik
    return rows[tuning].sum(), (found, rows[test].sum())


params = mg.estimate(diagonal, y[train]).params
rows = mg.filter(diagonal, params, y).loglik
print(f"Diagonal: tuning {rows[tuning].sum():.1f}, test {rows[test].sum():.1f}")

# Each fit starts from the last, so that the steps follow one optimum.
climb = jax.jit(jax.value_and_grad(held_out, has_aux=True), compiler_options=mg.compiler_options())
log_strength = np.log(1500.0)
for step in (0.5, 0.5, 0.3, 0.2, 0.1):
    (score, (found, later)), slope = climb(log_strength, params)
    print(
        f"Strength {np.exp(log_strength):.0f}: {mg.Status(int(found.status)).name}, "
        f"{found.n_params} parameters, tuning {score:.1f} (slope {slope:+.1f}), test {later:.1f}"
    )
    params, log_strength = found.params, log_strength + step * np.sign(slope)
