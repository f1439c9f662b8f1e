"""The error for bad input, and checks of options."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real

_MOST_LAGS = 100


class InputError(ValueError):
    """An argument cannot be used. The message names it and gives the remedy."""


class UnstatedError(InputError):
    """A model leaves out an optional method. Some callers can do without it."""


def suggestion(value: object, choices: Iterable[object]) -> str:
    """A sentence listing the choices, and the closest if `value` looks like a typing slip."""
    choices = list(choices)
    by_spelling = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(value).lower(), by_spelling, n=1)
    hint = f" Did you mean {by_spelling[close[0]]!r}?" if close else ""
    return f"Choose from {', '.join(map(repr, choices)) or 'nothing'}.{hint}"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{name}={value!r} is not available. {suggestion(value, choices)}")


def check_count(name: str, value: object, minimum: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_lags(name: str, value: object, minimum: int = 0) -> None:
    check_count(name, value, minimum)
    if int(value) > _MOST_LAGS:  # type: ignore[call-overload]
        raise InputError(f"{name}={value} is more than the limit of {_MOST_LAGS} lags.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def check_instance(name: str, value: object, kind: type, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise InputError(f"{name} is the class {value.__name__}; call it: {value.__name__}().")
    if not isinstance(value, kind):
        raise InputError(f"{name} must be something like {example}, not {value!r}.")


def check_columns(regressors: object) -> None:
    if not isinstance(regressors, tuple) or len(set(regressors)) < len(regressors):
        raise InputError(
            f"regressors must be a tuple of distinct column numbers of x, such as (0,), "
            f"not {regressors!r}."
        )
    for column in regressors:
        check_count("Each of regressors", column)


def check_probability(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
