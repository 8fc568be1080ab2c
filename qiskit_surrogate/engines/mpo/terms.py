"""The largest entries of a matrix product state, without writing all of them out."""

from __future__ import annotations

import numpy as np

from ...paulis import PauliSum

_ROUNDING = 1e-13
_WIDEST_SEARCH = 4**8


def largest_terms(sites: list[np.ndarray], max_terms: int | None) -> PauliSum:
    """The terms of an operator whose sites have the axes (left, code, right), largest first.

    In right-canonical form the norm of a string's first few sites bounds every string that starts
    so. A narrow search finds `max_terms` large terms. A second one follows each start that could
    beat the least of them, and so is exact unless there are more than 4⁸ of those.
    """
    sites = list(sites)
    for site in range(len(sites) - 1, 0, -1):
        isometry, rest = np.linalg.qr(sites[site].reshape(len(sites[site]), -1).T)
        sites[site] = isometry.T.reshape(-1, *sites[site].shape[1:])
        sites[site - 1] = sites[site - 1] @ rest.T
    floor = _ROUNDING * float(np.linalg.norm(sites[0]))
    if max_terms is None:
        return _search(sites, floor, None)
    guess = _search(sites, floor, max_terms)
    if len(guess) == max_terms:
        floor = abs(guess.coeffs[-1]) * (1 - 1e-9)
    return _search(sites, floor, max(_WIDEST_SEARCH, max_terms))[:max_terms]


def _search(sites: list[np.ndarray], floor: float, width: int | None) -> PauliSum:
    """Grow strings site by site, keeping the `width` largest starts that are above `floor`."""
    starts = np.ones((1, 1))
    choices = []
    for site in sites:
        starts = (starts @ site.reshape(len(site), -1)).reshape(-1, site.shape[-1])
        norms = np.linalg.norm(starts, axis=1)
        kept = np.flatnonzero(norms > floor)
        kept = kept[np.argsort(-norms[kept], kind="stable")[:width]]
        starts = starts[kept]
        choices.append(kept)

    codes = np.empty((len(starts), len(sites)), np.uint8)
    parents = np.arange(len(starts))
    for position in reversed(range(len(sites))):
        parents, codes[:, position] = np.divmod(
            choices[position][parents], sites[position].shape[1]
        )
    return PauliSum(codes, starts[:, 0])
