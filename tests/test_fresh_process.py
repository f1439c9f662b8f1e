"""Entry points in a process that nothing has warmed."""

import pytest
from processes import run

RETURNS = "mg.log_returns(mg.datasets.ecb_rates()).iloc[:400, :2]"


@pytest.mark.parametrize(
    "converged",
    [
        "not mg.monte_carlo(mg.GARCH(3, 0), dict(mu=0.0, omega=0.5, alpha=[0.2, 0.1, 0.1]), "
        "400, 4, 0).failures.any()",
        pytest.param(
            f"mg.fit_many(mg.GJR(2, 0), {RETURNS}).converged.all()", marks=pytest.mark.slow
        ),
        pytest.param(
            f"mg.backtest(mg.DCC(mg.GARCH(1, 0)), {RETURNS}, 390).converged", marks=pytest.mark.slow
        ),
    ],
    ids=["monte_carlo", "fit_many", "backtest"],
)
def test_a_model_with_an_empty_parameter_compiles(converged):
    assert run(f"print({converged})").strip() == "True"
