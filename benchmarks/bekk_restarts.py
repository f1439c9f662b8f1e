"""Full BEKK on decimal returns: does any random restart beat the default fit?"""

import numpy as np
from jobs import data_folder

import mgarch_jax as mg


def random_start(y, rng):
    n, spread = y.shape[1], y.std().to_numpy()
    units, shock = spread[:, None] / spread[None, :], rng.uniform(0.15, 0.35, n)
    return {
        "A": np.diag(shock) + 0.04 * units * rng.normal(size=(n, n)),
        "B": np.diag(np.sqrt(0.97 - shock**2)) + 0.015 * units * rng.normal(size=(n, n)),
    }


if __name__ == "__main__":
    rng, dow = np.random.default_rng(0), mg.read_file(data_folder() / "dow_30_1987_2009.csv")
    panels = [mg.read_file(data_folder() / "gold_stocks_bonds.csv")]
    for y in panels + [dow.iloc[:, first : first + 5] for first in range(0, 30, 5)]:
        fit = mg.fit(mg.BEKK(), y)
        best = max(mg.fit(mg.BEKK(), y, start=random_start(y, rng)).loglik for _ in range(5))
        names, gain = " ".join(y), best - fit.loglik
        print(f"{names}: {fit.status.name} at {fit.loglik:.3f}; best restart {gain:+.4f}")
