"""Checks of input, and options that are checked whenever they are set."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from .messages import brief

Check = Callable[[str, Any], Any]
"""Takes an option's name and value. Returns the value to keep, or raises."""


def option(default: Any, check: Check) -> Any:
    """A dataclass field that is checked whenever it is set. None passes if it is the default."""
    return field(default=default, metadata={"check": check})


def one_of(*allowed: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        if value not in allowed:
            raise ValueError(f"{name}={value!r} is not known. Choose from {list(allowed)}.")
        return allowed[allowed.index(value)]

    return check


def integer(least: int, most: float = math.inf) -> Check:
    def check(name: str, value: Any) -> int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole or int(value) < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if value > most:
            raise ValueError(f"{name} can be at most {most}, not {value!r}.")
        return int(value)

    return check


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def no_parameters(parameters: Collection[Any]) -> None:
    """Refuse a circuit that has these unbound parameters, unless they are none."""
    if len(parameters):
        raise ValueError(
            f"The circuit has unbound parameters: {brief(parameters)}. Bind them with "
            "assign_parameters, or give their values as the third entry of an "
            "Estimator's pub."
        )


@dataclass
class Checked:
    """Options that refuse a wrong value or an unknown name as soon as it is set."""

    def __setattr__(self, name: str, value: Any) -> None:
        known = {entry.name: entry for entry in fields(self)}
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {list(known)}."
            raise ValueError(f"There is no option named {name!r}. {hint}")
        check = known[name].metadata.get("check")
        if check is not None and not (value is None and known[name].default is None):
            value = check(name, value)
        super().__setattr__(name, value)
