"""The size of a learning experiment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class LearningOptions:
    """How thoroughly each layer is learned. Names and defaults are those of IBM's learner."""

    num_randomizations: int = 32
    """The twirls of each basis at each depth."""
    shots_per_randomization: int = 128
    layer_pair_depths: tuple[int, ...] = (0, 1, 2, 4, 16, 32)
    """How often the layer is applied twice in a row."""

    def __post_init__(self) -> None:
        for name in ("num_randomizations", "shots_per_randomization"):
            value = getattr(self, name)
            if not _is_integer(value, 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")
            object.__setattr__(self, name, int(value))
        given = self.layer_pair_depths
        depths = list(given) if isinstance(given, Iterable) else []
        if not all(_is_integer(depth, 0) for depth in depths) or len(set(depths)) < 2:
            raise ValueError(
                "layer_pair_depths must hold at least two different integers of 0 or more, to fit "
                f"a decay to, but is {given!r}."
            )
        object.__setattr__(self, "layer_pair_depths", tuple(sorted(set(map(int, depths)))))

    @classmethod
    def coerce(cls, options: LearningOptions | Mapping[str, Any] | None) -> LearningOptions:
        """The options from a dict, or the defaults from None."""
        if isinstance(options, LearningOptions):
            return options
        if not isinstance(options, Mapping | None):
            raise TypeError(f"Learning options must be a dict, not a {type(options).__name__}.")
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in options or () if name not in names]:
            raise ValueError(f"There is no learning option {unknown[0]!r}. There are {names}.")
        return cls(**(options or {}))

    def within(self, least: int, most: float) -> LearningOptions:
        """At least as large an experiment, on a device that takes so many shots for a circuit."""
        parts = max(math.ceil(self.shots_per_randomization / most), 1)
        return replace(
            self,
            num_randomizations=self.num_randomizations * parts,
            shots_per_randomization=max(math.ceil(self.shots_per_randomization / parts), least),
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"layer_pair_depths": list(self.layer_pair_depths)}


def _is_integer(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
