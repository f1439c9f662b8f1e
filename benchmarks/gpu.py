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
from jobs import ecb

import mgarch_jax as mg
from mgarch_jax.core import device

ROWS, CHUNK = 2500, 256
SERIES = {
    **dict.fromkeys("GARCH GJR AGARCH QGARCH APARCH NARCH EGARCH ComponentGARCH".split(), 1),  # noqa: SIM905
    **dict.fromkeys("CCC DCC BEKK DVEC ECCC FactorGARCH OGARCH GOGARCH CholeskyGARCH".split(), 5),  # noqa: SIM905
    "VEC": 2,
}


def errors(model, y):
    return mg.std_errors(model, mg.estimate(model, y).params, y)


def programs(name, kinds):
    """Each job's function, and the shape of its data."""
    model, shape = getattr(mg, name)(), (ROWS, SERIES[name])
    jobs = {
        "estimate": (partial(mg.estimate, model), shape),
        "errors": (partial(errors, model), shape),
        "batch": (jax.vmap(partial(mg.estimate, model)), (CHUNK, *shape)),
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
                np.stack([y[at : at + ROWS] for at in range(CHUNK)])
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
                answers.append(
                    np.hstack(
                        [np.ravel(a) for a in jax.tree.leaves(getattr(found, "loglik", found))]
                    )
                )
            apart = np.nanmax(abs(answers[1] / answers[0] - 1))
            print(
                f"| {name} | {kind} | {seconds[0]:.3g} | {seconds[1]:.3g} | {apart:.1e} |",
                flush=True,
            )
            assert apart < 1e-3, "the devices disagree"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SERIES, help=", ".join(SERIES))
    parser.add_argument("--jobs", nargs="+", default=["estimate", "errors", "batch"])
    parser.add_argument("--target", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.target:
        compile_for(options.target, options.names, options.jobs)
    elif jax.default_backend() == "gpu":
        time_beside_the_cpu(options.names, options.jobs)
    else:
        parser.error("there is no GPU here; give --target")
