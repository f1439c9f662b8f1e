"""The static example of Darolles, Francq and Laurent, as a model with stages of your own.

Three series have unit factor variances and `beta31 = -beta21 beta32`. When the first and third
factors share a random scale, equation by equation can beat full QMLE.
"""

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


def draw(rng, rows, beta21, beta32):
    """The shared scale is 0 or sqrt(2) with equal odds, so its fourth moment is 2."""
    factors = rng.normal(size=(rows, 3))
    factors[:, [0, 2]] *= np.sqrt(2) * rng.integers(2, size=(rows, 1))
    return factors @ np.asarray(loadings(beta21, beta32), float).T


if __name__ == "__main__":
    rng, rows, b = np.random.default_rng(0), 2000, 1.5
    samples = [draw(rng, rows, 0.5, b) for _ in range(2000)]
    for method, theory in (("qmle", (1 + 2 * b**2) / (1 + b**2) ** 2), ("ebe", 1)):
        estimates = mg.fit_many(mg.Model(StaticCholesky(), mg.ZeroMean()), samples, method).table()
        print(
            f"{method}: n Var(beta21) = {rows * estimates['beta21'].var():.3f}; theory {theory:.3f}"
        )
