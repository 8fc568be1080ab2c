"""Paths that could be measured, for all the values of a run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..noise import RateTable
from ..paulis import PauliSum
from .copies import Copies, Packer, trace
from .paths import Path
from .source import Source
from .uncertainty import Candidates

_AT_ONCE = 128


class Aim(NamedTuple):
    """One value: its circuit, its parameter values, and its surrogate without the constant."""

    source: Source
    row: int
    terms: PauliSum
    is_halved: bool = False
    """Whether each copy plays only the first or the second half of the layers.

    A path with the fidelity `f` takes 1 / f² shots, and each of its halves only 1 / f.
    """


class Pool:
    """Paths, packed into copies in their order. Each comes with the first source of its family.

    A path that was drawn twice is kept twice, for it then matters more.
    """

    def __init__(self, paths: Iterable[tuple[Source, Path]], most_copies: float = np.inf):
        self._paths: list[tuple[Source, Path]] = []
        self._copies: dict[tuple[Source, int], list[int]] = {}
        packers: dict[Source, Packer] = {}
        for source, path in paths:
            home = packers.setdefault(source, Packer()).add(path)
            if len(self._copies) >= most_copies and (source, home) not in self._copies:
                break
            self._copies.setdefault((source, home), []).append(len(self._paths))
            self._paths.append((source, path))

    @classmethod
    def draw(
        cls,
        aims: Sequence[Aim],
        weights: np.ndarray,
        most_paths: int,
        most_copies: int,
        rng: np.random.Generator,
    ) -> Pool:
        """Share the paths among the aims, in proportion to their weights."""
        aims, weights = _with_halves(aims, weights)
        firsts: dict[tuple[object, ...], Source] = {}
        sources = dict.fromkeys(aim.source for aim in aims)
        first = {source: firsts.setdefault(source.family, source) for source in sources}
        drawer = cache(lambda source, row: source.drawer(row))
        marks = np.cumsum(weights) / weights.sum()

        def paths() -> Iterator[tuple[Source, Path]]:
            for start in range(0, most_paths, _AT_ONCE):
                count = min(_AT_ONCE, most_paths - start)
                chosen = np.searchsorted(marks[:-1], (np.arange(count) + rng.random()) / count)
                batch = []
                for aim, number in zip(*np.unique(chosen, return_counts=True), strict=True):
                    source, row, terms, _ = aims[aim]
                    drawn = drawer(source, row)(terms, number, rng)
                    batch += [(first[source], path) for path in drawn]
                yield from (batch[index] for index in rng.permutation(count))

        return cls(paths(), most_copies)

    def __len__(self) -> int:
        """The number of copies."""
        return len(self._copies)

    @property
    def num_paths(self) -> int:
        return len(self._paths)

    def paths_of(self, count: int) -> np.ndarray:
        """The numbers of the paths in the first copies."""
        return np.array([path for own in list(self._copies.values())[:count] for path in own], int)

    def reordered(self, first: np.ndarray) -> tuple[Pool, np.ndarray]:
        """The pool that starts with these paths, repeats and all, and each path's former number."""
        order = np.append(first, np.setdiff1d(np.arange(len(self._paths)), first))
        return Pool(self._paths[index] for index in order), order

    def copies(self, count: int) -> dict[Source, Copies]:
        """The first copies."""
        return {source: copies for source, (copies, _) in self._by_source(count).items()}

    def candidates(self, table: RateTable) -> Candidates:
        """All paths, in the order of their numbers."""
        found = self._by_source(len(self))
        width = max(source.circuit.num_qubits for source in found)
        visits, supports, fixed, numbers = [], [], [], []
        for source, (copies, own) in found.items():
            traced = trace(copies, source.copied.layers, source.gates, table)
            visits.append(traced.visits)
            supports.append(copies.supports)
            supports[-1].resize(len(own), width)
            fixed.append(traced.fixed)
            numbers += own
        order = np.argsort(numbers)
        return Candidates(
            sparse.vstack(visits, "csr")[order],
            sparse.vstack(supports, "csr")[order],
            np.concatenate(fixed)[order],
        )

    def _by_source(self, count: int) -> dict[Source, tuple[Copies, list[int]]]:
        packs: dict[Source, list[list[int]]] = {}
        for (source, _), own in list(self._copies.items())[:count]:
            packs.setdefault(source, []).append(own)
        return {
            source: (
                Copies.of(
                    [[self._paths[path][1] for path in pack] for pack in own],
                    *source.gates.singles.shape,
                ),
                [path for pack in own for path in pack],
            )
            for source, own in packs.items()
        }


def _with_halves(aims: Sequence[Aim], weights: np.ndarray) -> tuple[list[Aim], np.ndarray]:
    """Two aims in place of each that is halved. The first such aim of a source sets its cut."""
    halves: dict[Source, tuple[Source, ...]] = {}
    pieces, shares = [], []
    for aim, weight in zip(aims, weights, strict=True):
        if aim.is_halved and aim.source not in halves:
            halves[aim.source] = aim.source.halves(aim.row, aim.terms)
        sources = halves[aim.source] if aim.is_halved else (aim.source,)
        pieces += [aim._replace(source=source) for source in sources]
        shares += [weight / len(sources)] * len(sources)
    return pieces, np.array(shares)
