"""Argument checks whose errors name the argument, the value and what is allowed."""

import difflib
import inspect
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np


def brief(value: Any) -> str:
    """A value on one short line, for an error message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    printer = reprlib.Repr()
    printer.maxstring = printer.maxother = 60
    printer.maxlist = printer.maxtuple = 12
    return " ".join(printer.repr(value).split())


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, hint: str = "") -> float:
    """A finite real number in [low, high]."""
    if high < math.inf:
        allowed = f"a number in [{low:g}, {high:g}]"
    else:
        allowed = "a finite number" + (f" >= {low:g}" if low > -math.inf else "")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {allowed}, got {brief(value)}")
    if not (low <= float(value) <= high and math.isfinite(value)):
        raise ValueError(f"{name} must be {allowed}, got {brief(value)}{hint}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be a number above 0, got {brief(value)}")
    return float(value)


def probability(name: str, value: Any) -> float:
    """A number in [0, 1]; what looks like a percentage gets a hint."""
    percentage = isinstance(value, numbers.Real) and 1 < float(value) <= 100
    hint = f"; for {value:g}%, write {float(value) / 100:g}" if percentage else ""
    return number(name, value, 0, 1, hint)


def whole(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """An integer in [low, high]. A float without a fraction, such as 1e3, counts."""
    allowed = f"a whole number >= {low}" if high is None else f"a whole number from {low} to {high:,}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {allowed}, got {brief(value)}")
    exact = isinstance(value, numbers.Integral) or float(value).is_integer()
    if not exact or value < low or (high is not None and high < value):  # type: ignore[operator]
        raise ValueError(f"{name} must be {allowed}, got {brief(value)}")
    return int(value)  # type: ignore[call-overload]


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that only converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def nearest(value: Any, choices: Iterable[str]) -> str:
    """A hint at the choice that was probably meant."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    found = difflib.get_close_matches(str(value).lower()[:100], by_lower_case, n=1, cutoff=0.3)
    return f" (did you mean {by_lower_case[found[0]]!r}?)" if found else ""


def unknown(kind: str, value: Any, choices: Iterable[str]) -> str:
    """The message for a name that is not among the choices."""
    choices = list(choices)
    return f"unknown {kind} {brief(value)}{nearest(value, choices)}; the choices are {', '.join(choices) or 'none'}"


def choice(kind: str, value: Any, choices: Iterable[str]) -> str:
    """One of the given names."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown(kind, value, choices))
    return value


def can_take(function: Any, *parameters: str) -> bool:
    """Tell whether a function can be called with so many arguments. Of a built-in, that is assumed."""
    try:
        inspect.signature(function).bind(*parameters)
    except ValueError:
        return True
    except TypeError:
        return False
    return True


def takes(name: str, function: Any, *parameters: str) -> None:
    """Raise unless a function can be called with these arguments."""
    if not can_take(function, *parameters):
        raise TypeError(f"{name} must be a function of ({', '.join(parameters)}), got {brief(function)}")


def refuse_reset_pair(obs: Any, space: Any = None) -> None:
    """Catch the commonest slip with Gymnasium: passing on all that `reset` returned."""
    if type(obs) is tuple and len(obs) == 2 and isinstance(obs[1], dict) and not (space is not None and obs in space):
        raise TypeError(
            f"obs must be the observation alone, got the (obs, info) pair {brief(obs)}; write obs, info = env.reset()"
        )


def vector(name: str, value: Any, size: int, layout: str) -> list[float]:
    """`size` finite numbers, from an array or a list."""
    if type(value) is not np.ndarray or value.dtype.kind != "f":
        refuse_reset_pair(value)
        try:
            value = np.asarray(value).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be the numbers {layout}, got {brief(value)}") from None
    if value.shape != (size,):
        raise ValueError(f"{name} must be {layout} with shape ({size},), got shape {value.shape}: {brief(value)}")
    values: list[float] = value.tolist()
    if not math.isfinite(sum(values)):
        raise ValueError(f"{name} must hold finite numbers, got {brief(value)}")
    return values
