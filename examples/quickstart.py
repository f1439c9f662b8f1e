"""Fit a DCC and a full BEKK to the euro exchange rates that ship with the package."""

import mgarch_jax as mg

returns = mg.log_returns(mg.datasets.ecb_rates())

dcc = mg.fit(mg.DCC(), returns)
print(dcc.summary(), end="\n\n")
print(dcc.forecast(5), end="\n\n")

bekk = mg.fit(mg.BEKK(), returns[["USD", "JPY", "GBP"]])
print(bekk.summary(), end="\n\n")
print(bekk.forecast(5))
