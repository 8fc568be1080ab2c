"""The size of a learning experiment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from ..checked import integer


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
            object.__setattr__(self, name, integer(1)(name, getattr(self, name)))
        given = self.layer_pair_depths
        listed = given if isinstance(given, Iterable) else []
        depths = {integer(0)("Each of layer_pair_depths", depth) for depth in listed}
        if len(depths) < 2:
            raise ValueError(
                "layer_pair_depths must hold at least two different integers of 0 or more, to fit "
                f"a decay to, but is {given!r}."
            )
        object.__setattr__(self, "layer_pair_depths", tuple(sorted(depths)))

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
