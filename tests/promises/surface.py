"""The public interface as plain data, and the rule by which a later one may differ from it."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import re
import runpy
from importlib.metadata import entry_points
from pathlib import Path
from types import UnionType

import mgarch_jax as mg

MODULES = ("datasets", "diagnostics", "evaluate", "extend", "plot", "risk", "statistics")
ROOT = Path(__file__).parents[2]


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [name, p.kind.name, None if p.default is p.empty else " ".join(repr(p.default).split())]
        for name, p in inspect.signature(function).parameters.items()
    ]


def members(cls):
    if issubclass(cls, enum.Enum):
        return {member.name: member.value for member in cls}
    names = set(getattr(cls, "_fields", ()))
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in cls.__mro__:
        if base.__module__.startswith("mgarch_jax"):
            names |= set(vars(base))
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: arguments(value) if inspect.isroutine(value) and callable(value) else None
        for name, value in found.items()
    }


def describe(value, *, constructed=True):
    if not inspect.isclass(value):
        return {"arguments": arguments(value)} if callable(value) else {}
    found = {"members": members(value)}
    if constructed and not issubclass(value, enum.Enum | Exception):
        found["arguments"] = arguments(value)
    if issubclass(value, tuple):
        found["fields"] = list(value._fields)
    if inspect.isabstract(value):
        found["abstract"] = sorted(value.__abstractmethods__)
    return found


def results():
    """The classes that public calls return, which have no public name."""
    calls = {name: getattr(mg, name) for name in mg.__all__}
    calls |= {f"Fit.{name}": getattr(value, "fget", value) for name, value in vars(mg.Fit).items()}
    returned = {
        name: getattr(call, "__annotations__", {}).get("return")
        for name, call in calls.items()
        if inspect.isfunction(call)
    }
    # What a call gave before it could give other things too stays first.
    returned = {
        name: cls.__args__[0] if isinstance(cls, UnionType) else cls
        for name, cls in returned.items()
    }
    return {
        f"{name}()": cls
        for name, cls in returned.items()
        if inspect.isclass(cls) and cls.__module__.startswith("mgarch_jax")
    }


def flags(module):
    (commands,) = (
        a for a in module._parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    return {
        f"mgarch-jax {name}": {
            "members": {flag: None for a in parser._actions for flag in a.option_strings}
        }
        for name, parser in commands.choices.items()
    }


def surface():
    (script,) = entry_points(group="console_scripts", name="mgarch-jax")
    named = {name: getattr(mg, name) for name in mg.__all__}
    for module in MODULES:
        named |= {f"{module}.{n}": getattr(named[module], n) for n in named[module].__all__}
    results_only = (mg.Fit, mg.Fits, mg.Backtest, mg.Backtests)
    return {
        **{name: describe(v, constructed=v not in results_only) for name, v in named.items()},
        **{name: describe(cls, constructed=False) for name, cls in results().items()},
        **flags(importlib.import_module(script.module)),
    }


def shown_words():
    """Every word in the code of the README, the manual, its reference and the examples."""
    reference = runpy.run_path(ROOT / "docs" / "tools" / "reference.py")["_pages"]()
    # That page lists every member of the base classes, the engine's own hooks among them.
    del reference["extend"]
    pages = [path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))]
    text = "\n\n".join([*pages, *(part for page in reference.values() for part in page)])
    code = re.findall(r"```.*?```|`[^`]*`|^### \w+\.\w+$", text, re.DOTALL | re.MULTILINE)
    code += [path.read_text() for path in (ROOT / "examples").glob("*.py")]
    return set(re.findall(r"\w+", " ".join(code)))


def promised():
    """The surface without the members that no page shows. `--help` shows every flag."""
    words, found = shown_words(), surface()
    for entry in found.values():
        for member in list(entry.get("members", ())):
            if member not in words and not member.startswith("-"):
                del entry["members"][member]
    return found


def takes_the_same_calls(old, new):
    """Positions, names and any defaults stay, and whatever is added has a default."""
    positional = [argument[:2] for argument in old if argument[1] != "KEYWORD_ONLY"]
    defaults = {name: default for name, _, default in new}
    added = [argument for argument in new if argument[0] not in {name for name, *_ in old}]
    return (
        [argument[:2] for argument in new[: len(positional)]] == positional
        and all(name in defaults and was in (None, defaults[name]) for name, _, was in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def breaks(old, new):
    """What a program written against `old` would miss in `new`."""
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
            continue
        if not takes_the_same_calls(was.get("arguments", []), now.get("arguments", [])):
            yield f"{name} takes other arguments"
        if was.get("fields") != now.get("fields"):
            yield f"{name} unpacks into other fields"
        if not set(now.get("abstract", ())) <= set(was.get("abstract", ())):
            yield f"{name} asks more of a subclass"
        for member, before in was.get("members", {}).items():
            after = now["members"].get(member, "gone")
            are_methods = isinstance(before, list) and isinstance(after, list)
            if not (takes_the_same_calls(before, after) if are_methods else before == after):
                yield f"{name}.{member} has changed"
