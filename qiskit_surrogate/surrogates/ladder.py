"""The sizes that a fit grows through, and all the limits on its terms and strings."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines.sparse import Carried
from .settings import Budget, SurrogateSettings

USUAL_STRINGS = 5_000
STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
MOST_TERMS = 2048
"""Of a joint fit, unless `max_terms` asks for more."""
EFFORT = 1.9e9
"""What the rungs of all parts of an observable may take together, as `Rung.effort` counts."""

_LEVELS = (8, 32, 96, 256, 512, 1024, 2048)
_TOP_LEVEL = 512
_EARLY_STRINGS = 3_000
_FEW_STRINGS = 6
_DEEP_STRINGS_PER_TERM = 80
_DEEP_JOINT, _DEEP_LONE = 0.35, 0.65
"""Where this share of the weight is resampled, a large fit gains more by strings than by terms. A
joint fit gets them sooner, since their time serves many strings."""
_LARGE = 384  # Terms.
_MOST_CELLS = 1.3e8  # Terms times strings, which take about 600 MB.
_MOST_STRINGS = 1e6  # Of a pass without columns, which then takes about 300 MB.
_COLUMNS_PER_TURN = 100  # Rotating this many columns takes as long as finding and ranking a row.


class Rung(NamedTuple):
    """A size of the fit."""

    terms: int
    strings: int
    level: float
    """The terms with which the fit of a lone string is about as far along."""

    def effort(self, carried: Carried) -> float:
        """A forecast of the rung's time from a smaller pass. It is the same on any machine."""
        growth = self.strings / max(len(carried.strings), 1)
        if not carried.discarded_weight:
            growth = min(growth, self.terms / max(carried.columns.count, 1))
        return carried.turns * growth * (1 + self.terms / _COLUMNS_PER_TURN)

    def deepened(self, carried: Carried) -> Rung:
        """The rung with more strings, if a smaller pass shows the need."""
        if self.terms < _LARGE or not carried.discarded_weight:
            return self
        is_deep = carried.discarded_weight > (
            _DEEP_JOINT if self.terms > self.level else _DEEP_LONE
        )
        strings = max(is_deep * _DEEP_STRINGS_PER_TERM * self.terms, len(carried.strings))
        strings = min(strings, int(_MOST_CELLS / self.terms))
        return self._replace(strings=max(strings, self.strings))

    def within(self, effort: float, carried: Carried) -> Rung:
        """The rung, with fewer terms and strings if it would take more than `effort`."""
        factor = math.sqrt(min(effort / max(self.effort(carried), 1), 1))
        return Rung(int(factor * self.terms), int(factor * self.strings), factor * self.level)


def strings_within(effort: float, carried: Carried) -> float:
    """The strings that a pass without columns can keep for this effort, by a smaller pass."""
    return min(effort * len(carried.strings) / max(carried.turns, 1), _MOST_STRINGS)


def ladder(size: int, budget: Budget, settings: SurrogateSettings) -> list[Rung]:
    """The rungs for a target with `size` strings.

    Neighbouring strings share most of their terms, so the rungs grow more slowly than `size`. The
    early ones mostly serve to find candidates, and make do with fewer strings.
    """
    breadth = 1 if size == 1 else 2 if size <= _FEW_STRINGS else 4
    top = size * settings.max_terms if settings.max_terms else breadth * _TOP_LEVEL
    if settings.max_strings and not settings.max_terms:  # The memory bounds a joint fit's terms.
        top = min(top, max(_TOP_LEVEL, int(2 * _MOST_CELLS / settings.max_strings)))
    counts = [breadth * level for level in _LEVELS if 2 * size <= breadth * level < top]
    top_strings = USUAL_STRINGS * (1 if budget.shots else 3)
    return [
        Rung(count, settings.max_strings or max(least, STRINGS_PER_TERM * count), count / breadth)
        for count, least in [*((count, _EARLY_STRINGS) for count in counts), (top, top_strings)]
    ]
