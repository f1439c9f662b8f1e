"""The static example of Darolles, Francq and Laurent, as a model with stages of your own.

Three series have unit factor variances and `beta31 = -beta21 beta32`. When the first and third
factors share a random scale whose fourth moment exceeds `2 + beta32^2`, equation by equation beats
full QMLE.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mgarch_jax as mg
from mgarch_jax.extend import Guess, Stage, Volatility, option


def loadings(beta21, beta32):
    return jnp.array([[1, 0, 0], [beta21, 1, 0], [0, beta32, 1]])


class Equation(Stage):
    """Least squares of one series on the factor before it."""

    name: str = option("beta21")

    def locate(self, entries, member):
        return {"beta": entries["volatility"][self.name]}

    def declare(self, space, scale, member):
        space.real("beta")

    def share(self, given, data):
        first, second, third = data.y.T
        if self.name == "beta21":
            return second, first
        return third, second - given["volatility"]["beta21"] * first

    def guesses(self, inputs):
        return [Guess({"beta": 0.0})]

    def loglik(self, own, inputs, ease):
        return -((inputs[0] - own["beta"] * inputs[1]) ** 2) / 2


class StaticCholesky(Volatility):
    methods = ("qmle", "ebe")

    def declare(self, space, scale, law):
        space.real("beta21")
        space.real("beta32")

    def guesses(self, sample):
        return [Guess({"beta21": 0.1, "beta32": 0.1})]

    def start(self, coefs, sample):
        return ()

    def step(self, coefs, state, e):
        return ()

    def covariance(self, coefs, state):
        return loadings(**coefs) @ loadings(**coefs).T

    def stages(self, model, method, n, k):
        return (Equation("beta21"), Equation("beta32")) if method == "ebe" else None


def draw(key, cell):
    """The first and third factors share a scale that has the t law, with unit variance."""
    normal_key, scale_key = jax.random.split(key)
    scale = mg.StudentT().sample({"nu": cell["nu"]}, scale_key, (cell["n"], 1), float)
    factors = jax.random.normal(normal_key, (cell["n"], 3)) * jnp.where(np.arange(3) == 1, 1, scale)
    return factors @ loadings(0.5, cell["beta32"]).T


def variance_ratio(nu, beta32):
    """Of QMLE's estimate of `beta21` to EbE's, in the limit."""
    return (1 + beta32**2 * 3 * (nu - 2) / (nu - 4)) / (1 + beta32**2) ** 2


if __name__ == "__main__":
    model = mg.Model(StaticCholesky(), mg.ZeroMean())
    grid = {"nu": [6.0, 20.0], "beta32": np.arange(6) / 2}
    how = {"designs": grid, "draw": draw, "true": {"beta21": 0.5}, "kind": None}
    study = mg.monte_carlo(model, None, 2000, 1000, 0, ["qmle", "ebe"], search="local", **how)
    rmse = study.table()["rmse"].xs("beta21", level="parameter").unstack("method")
    ratios = ((rmse["qmle"] / rmse["ebe"]) ** 2).unstack("nu")
    print(ratios.round(2))
    ax = mg.plot.paths(ratios.add_prefix("nu = "), "QMLE's variance over EbE's; dotted, its limit")
    ax.plot(ratios.index, variance_ratio(np.array(grid["nu"]), grid["beta32"][:, None]), "k:")
    ax.set_xlabel("beta32").figure.savefig("static_cholesky.png")
