"""A model of your own, which gets every estimator, standard error and forecast."""

import mgarch_jax as mg
from mgarch_jax.extend import Univariate


class CappedGARCH(Univariate):
    """GARCH in which a squared shock counts for at most `cap`, approached smoothly."""

    def declare(self, space, scale, law):
        variance = scale.y[0] ** 2
        space.above("omega", unit=variance, strict=True)
        space.simplex(alpha=(self.p,), beta=(self.q,))
        # The inverse is the coordinate, so that "no cap" is an ordinary bound.
        space.mapped("cap", (), lambda c: variance / c, lambda v: variance / v, (1e-8, 10.0))

    def adjust_guess(self, alpha, beta, variance):
        return {"cap": 50 * variance}

    def impulse(self, coefs, shock):
        return coefs["alpha"] * shock**2 / (1 + shock**2 / coefs["cap"])

    def expected_impulse(self, coefs, level):
        return coefs["alpha"] * level  # an upper bound, close while the cap is far off

    @property
    def exact_forecasts(self):
        return False


if __name__ == "__main__":
    returns = mg.log_returns(mg.datasets.ecb_rates())
    print(mg.fit(mg.DCC(CappedGARCH()), returns[["JPY", "GBP"]]).summary())
