"""Posteriors: `speed` beside the same model written directly in NumPyro, and `calibration`.

`speed` gives the least bulk effective size over the parameters, per second of one core's time.
Both samplers have the same prior, rows, warm-up and draws. Our time includes the fit.
"""

import argparse
import os
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from blackjax.diagnostics import ess_bulk
from scipy import stats

import mgarch_jax as mg

WARMUP = 300


def margins(y):
    """The default prior: uniform shares of the stick, and wide normals in the data's units."""
    from numpyro import distributions as laws
    from numpyro import plate, sample

    with plate("series", y.shape[1]):
        mu = sample("mu", laws.Normal(y.mean(0), 5 * y.std(0)))
        omega = sample("omega", laws.HalfNormal(5 * y.var(0)))
        alpha = sample("alpha", laws.Uniform())
        beta = (1 - alpha) * sample("share", laws.Uniform())
    return y - mu, omega, alpha, beta


def garch_t(y):
    from numpyro import deterministic, factor, sample
    from numpyro import distributions as laws

    e, omega, alpha, beta = margins(y)
    nu = 1 / sample("tail", laws.Uniform(1 / 1000, 1 / 2.01))
    first = omega + (alpha + beta) * (e**2).mean(0)
    h = jax.lax.scan(lambda h, e: (omega + alpha * e**2 + beta * h, h), first, e)[1]
    factor("rows", laws.StudentT(nu, 0, jnp.sqrt(h * (nu - 2) / nu)).log_prob(e).sum())
    deterministic("entries", jnp.hstack([y[0] - e[0], omega, alpha, beta, nu]))


def dcc(y):
    from numpyro import deterministic, factor, sample
    from numpyro import distributions as laws

    e, omega, alpha, beta = margins(y)
    a = sample("a", laws.Uniform())
    b = (1 - a) * sample("b", laws.Uniform())
    r, s, given_first = sample("partials", laws.Uniform(-1, 1).expand([3]))
    t = r * s + given_first * jnp.sqrt((1 - r**2) * (1 - s**2))
    target = jnp.array([[1, r, s], [r, 1, t], [s, t, 1]])

    def step(state, e):
        h, q = state
        u, unit = e / jnp.sqrt(h), jnp.sqrt(h / jnp.diag(q))
        after = omega + alpha * e**2 + beta * h, (1 - a - b) * target + a * jnp.outer(u, u) + b * q
        return after, q * jnp.outer(unit, unit)

    covariance = jax.lax.scan(step, (omega + (alpha + beta) * (e**2).mean(0), target), e)[1]
    factor("rows", laws.MultivariateNormal(0, covariance).log_prob(e).sum())
    deterministic("entries", jnp.hstack([y[0] - e[0], omega, alpha, beta, a, b, r, s, t]))


# Each has its numbers of series, rows and draws.
DESIGNS = {
    "garch": (mg.Model(mg.GARCH(), dist=mg.StudentT()), garch_t, 1, 1000, 2000),
    "dcc": (mg.DCC(), dcc, 3, 500, 300),
}


def ours(model, y, draws):
    seconds = []
    for _ in range(2):
        began = time.process_time()
        found = mg.posterior(model, y, 0, warmup=WARMUP, draws=draws, chains=1)
        seconds.append(time.process_time() - began)
    return found.draws.to_numpy(), found.divergences, *seconds


def theirs(model, y, draws, is_dense):
    """Its warm time runs from the end of its longest compilation, which is that of the chain."""
    from numpyro.infer import MCMC, NUTS

    compiling = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiling.append((duration, time.process_time() - began))

    jax.monitoring.register_event_duration_secs_listener(listen)
    began, kernel = time.process_time(), NUTS(model, dense_mass=is_dense)
    run = MCMC(kernel, num_warmup=WARMUP, num_samples=draws, progress_bar=False)
    run.run(jax.random.key(0), y)
    found, seconds = np.asarray(run.get_samples()["entries"]), time.process_time() - began
    jax.monitoring.unregister_event_duration_listener(listen)
    return (
        found,
        int(run.get_extra_fields()["diverging"].sum()),
        seconds,
        seconds - max(compiling)[1],
    )


def speed(names):
    returns = mg.log_returns(mg.datasets.ecb_rates())[["USD", "JPY", "GBP"]].to_numpy()
    for name in names:
        model, by_hand, n, rows, draws = DESIGNS[name]
        y = returns[-rows:, :n]
        runs = {
            "mgarch-jax": partial(ours, model, y, draws),
            "NumPyro, dense mass": partial(theirs, by_hand, y, draws, True),
            "NumPyro": partial(theirs, by_hand, y, draws, False),
        }
        for sampler, run in runs.items():
            found, divergences, cold, warm = run()
            size = float(ess_bulk(found[None]).min())
            print(
                f"{name:6}{sampler:20}{size:5.0f} effective, {divergences} divergences; a second: "
                f"{size / warm:.1f} warm ({warm:.2f} s), {size / cold:.1f} cold ({cold:.1f} s); "
                f"sum of the means {found.mean(0).sum():.2f}",
                flush=True,
            )


def calibration(replications):
    """Talts et al. (2018): under the prior, the truth's rank among the draws is uniform."""
    model = mg.Model(mg.GARCH(), mg.ZeroMean(), mg.StudentT(), init="unconditional")
    rng, ranks, divergences = np.random.default_rng(0), [], 0

    def prior(params):
        own = params["volatility"]
        omega, alpha, beta = own["omega"], own["alpha"][0], own["beta"][0]
        shares = jnp.log(alpha) + 7 * jnp.log(beta) + jnp.log(1 - alpha - beta)
        return 2 * jnp.log(omega) - 20 * omega + shares - params["dist"]["nu"] / 6

    for number in range(replications):
        alpha, beta, _ = rng.dirichlet([2, 8, 2])
        truth = {"omega": rng.gamma(3, 1 / 20), "alpha": alpha, "beta": beta}
        truth["nu"] = 2.01 + rng.exponential(6)
        y = mg.simulate(model, truth, jax.random.key(number), 250).returns
        options = {"prior": prior, "draws": 495, "chains": 1, "allow_levels": True}
        found = mg.posterior(model, np.asarray(y), number, **options)
        ranks.append((found.draws.to_numpy()[::5] < list(truth.values())).sum(0))
        divergences += found.divergences
    counts = np.array([np.bincount(own // 10, minlength=10) for own in np.transpose(ranks)])
    table = pd.DataFrame(counts, list(truth)).assign(p_value=stats.chisquare(counts, axis=1).pvalue)
    print(table.round(3).to_string(), f"{divergences} divergences", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["speed", "calibration"])
    parser.add_argument("--models", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=300)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ["MGARCH_JAX_CACHE"] = "off"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mg.ConvergenceWarning)
    if options.command == "speed":
        speed(options.models)
    else:
        calibration(options.replications)
