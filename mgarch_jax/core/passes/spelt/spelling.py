"""Run a jaxpr on small arrays as arithmetic on their entries.

Under `vmap` each entry is a vector over the members. XLA makes one kernel of any run of such
operations, where it splits the same work on small arrays into a kernel for each reshape or sum.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from mgarch_jax.core import device
from mgarch_jax.core.compat.tracing import eagerly, is_literal, is_traced
from mgarch_jax.core.passes.spelt import entries
from mgarch_jax.core.passes.spelt.entries import Entries, each, entries_of, is_known

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "add_any"), entries.add),
    "sub": entries.subtract,
    "neg": entries.negate,
    "mul": entries.multiply,
    "div": entries.divide,
    "select_n": entries.select,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": entries.add,
    "reduce_prod": entries.multiply,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_ELEMENTWISE = {
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "rem", "is_finite"),
    *("square", "sqrt", "rsqrt", "cbrt", "pow", "integer_pow", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "stop_gradient"),
    *("convert_element_type", "bitcast_convert_type", "shift_left", "shift_right_logical"),
    *_ARITHMETIC,
}
# These only move entries about. Each has the positions of the operands that are not indices.
_MOVES: dict[str, slice] = {
    **dict.fromkeys(("reshape", "squeeze", "slice", "broadcast_in_dim", "transpose"), slice(None)),
    **dict.fromkeys(("concatenate", "split", "stack", "unstack", "pad", "rev"), slice(None)),
    **dict.fromkeys(("tile", "copy"), slice(None)),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_RULES = ("custom_jvp_call", "custom_vjp_call")
# Beyond this many, a step takes longer to compile than its kernels save.
_MOST_OPERATIONS = 20_000


class UnspellableError(Exception):
    """A jaxpr that is too large, or holds a primitive that has no rule here."""


class Speller:
    """With `drops_rules` it looks inside custom derivatives, and the result has none to take."""

    def __init__(self, *, drops_rules: bool) -> None:
        self._calls = {"jit", "closed_call", "remat2", "checkpoint", *_RULES * drops_rules}
        self._operations = 0

    def run(self, jaxpr: Any, *arguments: Entries) -> list[Entries]:
        constants = map(_constant, getattr(jaxpr, "consts", ()))
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(jaxpr.constvars, constants, strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Entries:
            aval = atom.aval
            if is_literal(atom):
                return entries_of(np.asarray(atom.val, aval.dtype))
            return values[atom]

        for equation in _live(jaxpr):
            found = self._apply(equation, [read(atom) for atom in equation.invars])
            for variable, value in zip(equation.outvars, found, strict=True):
                values[variable] = value.reshape(variable.aval.shape)
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[Entries]) -> Sequence[Entries]:
        name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
        if name in self._calls:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], *operands)
        if name == "scan":
            return self._scan(equation, operands)
        if not any(variable.aval.size for variable in equation.outvars):
            return [np.empty(0, object)] * len(equation.outvars)
        if name in _MOVES:
            return _moved(equation, operands)
        if name == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
            return operands
        is_real = result.dtype.kind == "f"
        if name in _ARITHMETIC and is_real:
            return [self._counted(each, _ARITHMETIC[name], *operands)]
        if all(is_known(entry) for operand in operands for entry in operand.flat):
            return list(map(entries_of, _at_once(equation, _arrays(equation, operands))))
        if name == "integer_pow" and params["y"] < 0:
            inverse = each(partial(entries.divide, result.dtype.type(1)), *operands)
            return [self._counted(each, partial(lax.integer_pow, y=-params["y"]), inverse)]
        if name in _ELEMENTWISE:
            return [self._counted(each, partial(equation.primitive.bind, **params), *operands)]
        if name in _REDUCTIONS:
            return [self._counted(entries.reduced, _REDUCTIONS[name], *operands, params["axes"])]
        if name == "dot_general":
            return [self._counted(entries.contracted, *operands, params["dimension_numbers"])]
        if name == "cholesky":
            return [self._counted(entries.cholesky, *operands, result.dtype.type(0))]
        if name == "triangular_solve":
            sides = (params[key] for key in ("left_side", "lower", "transpose_a", "unit_diagonal"))
            return [self._counted(entries.triangular_solve, *operands, *sides)]
        if name == "scatter-add":
            return [self._counted(_scatter_add, equation, *operands)]
        raise UnspellableError(name)

    def _counted(self, function: Callable[..., Entries], *arguments: Any) -> Entries:
        self._operations += max(a.size for a in arguments if isinstance(a, np.ndarray))
        if self._operations > _MOST_OPERATIONS:
            raise UnspellableError("size")
        return function(*arguments)

    def _scan(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        body, length = equation.params["jaxpr"], equation.params["length"]

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))

        # JAX's versions name these counts differently, but the ranks tell them.
        shared = unstacked(equation.invars, body.in_avals)
        carried = unstacked(equation.outvars, body.out_avals)
        constants, carry = operands[: shared - carried], operands[shared - carried : shared]
        outputs = [np.empty(variable.aval.shape, object) for variable in equation.outvars[carried:]]
        for t in range(length)[:: -1 if equation.params["reverse"] else 1]:
            found = self.run(body, *constants, *carry, *(x[t, ...] for x in operands[shared:]))
            carry = found[:carried]
            for output, value in zip(outputs, found[carried:], strict=True):
                output[t, ...] = value
        return [*carry, *outputs]


def _live(jaxpr: Any) -> list[Any]:
    needed, live = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects:
            raise UnspellableError(equation.primitive.name)
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]


def _constant(array: Any) -> Entries:
    return entries_of(array if is_traced(array) else np.asarray(array))


def _arrays(equation: Any, operands: list[Entries]) -> list[Any]:
    pairs = zip(operands, equation.invars, strict=True)
    return [entries.array_of(operand, atom.aval.dtype) for operand, atom in pairs]


def _at_once(equation: Any, arrays: list[Any], primitive: Any = None) -> list[np.ndarray]:
    primitive = primitive or equation.primitive
    if equation.primitive.name in _RULES or any(map(is_traced, arrays)):
        raise UnspellableError(primitive.name)
    with eagerly(), jax.default_device(device.host()):
        found = primitive.bind(*arrays, **equation.params)
    return list(map(np.asarray, found if primitive.multiple_results else [found]))


def _moved(equation: Any, operands: list[Entries]) -> list[Entries]:
    """Number the entries, have JAX move the numbers, and look them up."""
    name, params = equation.primitive.name, equation.params
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], operands[0].shape, strict=True))
        shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
        return [np.broadcast_to(operands[0].reshape(shape), params["shape"])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return operands
    arrays, pool = [], list[Any]()
    for at, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if at in range(len(operands))[_MOVES[name]]:
            arrays.append(len(pool) + np.arange(operand.size, dtype="f").reshape(operand.shape))
            pool += operand.flat
        else:
            arrays.append(entries.array_of(operand, atom.aval.dtype))
    moved = _at_once(equation, arrays)
    if any(np.isnan(numbers).any() for numbers in moved):
        raise UnspellableError(name)
    return [entries.gathered((pool[int(at)] for at in part.flat), part.shape) for part in moved]


def _scatter_add(equation: Any, base: Entries, indices: Entries, updates: Entries) -> Entries:
    places = entries.array_of(indices, equation.invars[1].aval.dtype)
    dtype, found = equation.outvars[0].aval.dtype, base.copy()
    for update, alone in zip(updates.flat, np.eye(updates.size, dtype=dtype), strict=True):
        arrays = [np.zeros(base.shape, dtype), places, alone.reshape(updates.shape)]
        for at in np.flatnonzero(_at_once(equation, arrays)[0]):
            found.flat[at] = entries.add(found.flat[at], update)
    return found
