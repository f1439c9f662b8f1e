"""The accelerator path. With a GPU, it times jobs beside the CPU and checks that they agree.

Without one, give --target the text specification of a GPU, such as an A100, to compile for it and
print each program's memory, kernels and longest counted loop. That needs `jax[cuda12]`.
"""

import argparse
import re
import time
import timeit
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jobs import FURTHER, ecb

import mgarch_jax as mg
from mgarch_jax.core import device

ROWS = 2500
ONE_SERIES = "GARCH IGARCH EWMA GJR AGARCH QGARCH APARCH TARCH NARCH EGARCH ComponentGARCH FIGARCH"
FIVE_SERIES = "ConstantCovariance CCC DCC BEKK DVEC ECCC FactorGARCH OGARCH GOGARCH CholeskyGARCH"
# Each has its specification, its number of series and what makes its `x`.
FAMILIES = {
    **{name: (f"{name}()", 1, None) for name in ONE_SERIES.split()},
    "RealizedGARCH": ("RealizedGARCH()", 1, lambda y: 0.1 + y**2),
    "GARCHMIDAS": FURTHER["midas"],
    **{name: (f"{name}()", 5, None) for name in FIVE_SERIES.split()},
    "VEC": ("VEC()", 2, None),
    "Copula": FURTHER["copula"],
}


def fit_and_errors(model, x, y):
    found = mg.estimate(model, y, x=x)
    return found.loglik, mg.std_errors(model, found.params, y, x=x)


def programs(name, kinds):
    """Each job's function, and the shape of its data."""
    specification, series, regressors = FAMILIES[name]
    model, shape = eval(specification, vars(mg)), (ROWS, series)
    x = regressors and regressors(ecb(series, ROWS)())
    jobs = {
        "fit": (partial(fit_and_errors, model, x), shape),
        "batch": (jax.vmap(lambda y: mg.estimate(model, y, x=x).loglik), (device.CHUNK, *shape)),
    }
    return {kind: jobs[kind] for kind in kinds}


def compile_for(target, names, kinds):
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    gpu = topologies.get_topology_desc(
        platform="cuda", target_config=target.read_text(), topology="1x1x1"
    ).devices[0]
    placed = jax.sharding.NamedSharding(jax.sharding.Mesh([gpu], "d"), jax.P())
    print(
        "| Model | Job | Compiles in | Kernels | Longest counted loop | Memory |\n"
        + "|---" * 6
        + "|"
    )
    for name in names:
        for kind, (function, shape) in programs(name, kinds).items():
            began, y = time.perf_counter(), jax.ShapeDtypeStruct(shape, float, sharding=placed)
            with device.tracing_for("gpu"):
                program = jax.jit(function).lower(y).compile()
            text, seconds = program.as_text(), time.perf_counter() - began
            loops = map(int, re.findall(r'known_trip_count":{"n":"(\d+)', text))
            kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
            memory = program.memory_analysis().temp_size_in_bytes / 1e9
            cells = (
                name,
                kind,
                f"{seconds:.0f} s",
                kernels,
                max(loops, default=0),
                f"{memory:.3g} GB",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def time_beside_the_cpu(names, kinds):
    print("| Model | Job | CPU s | GPU s | Largest relative difference |\n" + "|---" * 5 + "|")
    for name in names:
        for kind, (function, shape) in programs(name, kinds).items():
            y = ecb(shape[-1])()
            y = (
                np.stack([y[at : at + ROWS] for at in range(device.CHUNK)])
                if kind == "batch"
                else y[:ROWS]
            )
            seconds, answers = [], []
            for platform in ("cpu", "gpu"):
                with jax.default_device(jax.devices(platform)[0]):
                    call = partial(jax.jit(function, compiler_options=mg.compiler_options()), y)
                    found = jax.block_until_ready(call())
                    seconds.append(
                        timeit.timeit(lambda call=call: jax.block_until_ready(call()), number=1)
                    )
                answers.append(np.hstack([np.ravel(a) for a in jax.tree.leaves(found)]))
            apart = np.nanmax(abs(answers[1] / answers[0] - 1))
            print(
                f"| {name} | {kind} | {seconds[0]:.3g} | {seconds[1]:.3g} | {apart:.1e} |",
                flush=True,
            )
            assert apart < 1e-3, "the devices disagree"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FAMILIES, help=", ".join(FAMILIES))
    parser.add_argument("--jobs", nargs="+", default=["fit", "batch"])
    parser.add_argument("--target", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.target:
        compile_for(options.target, options.names, options.jobs)
    elif jax.default_backend() == "gpu":
        time_beside_the_cpu(options.names, options.jobs)
    else:
        parser.error("there is no GPU here; give --target")
