"""Compile a wide batch for a GPU that is not here, and count the solver's launches and bytes."""

import math
import re
import time
from collections import Counter
from typing import NamedTuple

import jax
import numpy as np

from accelerator.designs import DESIGNS, drawn
from mgarch_jax.core import device
from mgarch_jax.core.data import Data
from mgarch_jax.estimation import estimate
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.models.model import as_model
from mgarch_jax.pure.arguments import search_request

ROWS, LANES = 2000, 16_384
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
SLICES, UPDATES = ("slice", "dynamic-slice", "gather"), {"dynamic-update-slice": 1, "scatter": 2}


class Instruction(NamedTuple):
    size: int  # of its result, in bytes
    operation: str
    operands: list
    calls: list
    trips: int | None


def size_of(shape):
    arrays = re.findall(r"(?:pred|[a-z](\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in arrays
    )


def parsed(text):
    """Each computation's instructions by name, of which the last is its result."""
    computations = {}
    for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        lines = re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", body)
        computations[name] = {
            own: Instruction(
                size_of(shape),
                operation,
                re.findall(r"%([\w.-]+)", operands),
                re.findall(r"%([\w.-]+)", rest.partition("metadata")[0].partition("control-")[0]),
                next(map(int, re.findall(r'known_trip_count":\{"n":"(\d+)', rest)), None),
            )
            for own, shape, operation, operands, rest in lines
        }
    return computations


def fused_bytes(body):
    """A slice reads only what it takes, and an update in place writes only what it changes."""

    def read(name):
        total = 0
        for own, user in body.items():
            if name not in user.operands or (
                user.operation in UPDATES and user.operands[0] == name
            ):
                continue
            whole = read(own) if user.operation == "bitcast" else body[name].size
            total += user.size if user.operation in SLICES and user.operands[0] == name else whole
        return min(total, body[name].size)

    def written(result):
        if result.operation in ("tuple", "bitcast"):
            return sum(written(body[name]) for name in result.operands)
        place = UPDATES.get(result.operation)
        return result.size if place is None else body[result.operands[place]].size

    parameters = [name for name, one in body.items() if one.operation == "parameter"]
    return sum(map(read, parameters)) + written(list(body.values())[-1])


def cost(computations, name):
    """Of one run. A loop of unknown length counts once, and a conditional its dearest branch."""
    total, body = Counter(), computations[name]
    for one in body.values():
        if one.operation in ("while", "call", "conditional", "async-start"):
            parts = [cost(computations, called) for called in one.calls]
            if one.operation == "conditional":
                parts = [max(parts, key=lambda part: part["launches"])]
            if one.trips:
                parts = parts[-1:] * one.trips
            total = sum(parts, total)
        elif one.operation == "fusion":
            total.update(launches=1, bytes=fused_bytes(computations[one.calls[0]]))
        elif one.operation not in NO_KERNEL and not one.operation.endswith("-done"):
            total.update(launches=1, bytes=one.size + sum(body[at].size for at in one.operands))
    return total


def evaluations(computations):
    """The bodies of the solver's loops: those of unknown length that hold a loop over the rows."""

    def loops(body):
        return [one for one in body.values() if one.operation == "while"]

    bodies = (
        loop.calls[-1] for body in computations.values() for loop in loops(body) if not loop.trips
    )
    return [
        name for name in bodies if any((loop.trips or 0) > 30 for loop in loops(computations[name]))
    ]


def without_pause(computations, name):
    """A body's conditionals are the tests of an optimum, which run only if a lane needs one."""
    tests = {own: one for own, one in computations[name].items() if one.operation == "conditional"}
    idle = {own: one._replace(operation="constant") for own, one in tests.items()}
    return computations | {name: computations[name] | idle}


def compiled_for(gpu, name):
    n = drawn(DESIGNS[name], 1).shape[1]
    plan = plan_for(as_model(DESIGNS[name][0]), None, n, 0)
    request, needs = search_request(plan, {}, None, np.float64), estimate.Needs(True, False, True)

    def fit(y):
        return estimate.run(plan, Data.of(y), request, {}, None, needs)[0]

    placed = jax.sharding.NamedSharding(jax.sharding.Mesh([gpu], "d"), jax.P())
    y = jax.ShapeDtypeStruct((2 * LANES, ROWS, n), float, sharding=placed)
    with device.tracing_for("gpu"), device.in_lanes(LANES):
        return jax.jit(jax.vmap(fit)).lower(y).compile()


def main(target, only):
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    gpu = topologies.get_topology_desc(
        platform="cuda", target_config=target.read_text(), topology="1x1x1"
    ).devices[0]
    print("| Model | Launches, by stage | Bytes for each member and row | Compiles in s |")
    print("|---" * 4 + "|")
    for name in filter(lambda name: name.startswith(only), DESIGNS):
        began = time.perf_counter()
        computations = parsed(compiled_for(gpu, name).as_text())
        costs = [
            cost(without_pause(computations, body), body) for body in evaluations(computations)
        ]
        launches = "; ".join(f"{one['launches']:,}" for one in costs)
        moved = "; ".join(f"{one['bytes'] / LANES / ROWS:.0f}" for one in costs)
        print(f"| {name} | {launches} | {moved} | {time.perf_counter() - began:.0f} |", flush=True)
