"""A sparse regression at every place of a sequence, on the places before it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

MOST_LINKS = 32  # of one place
PASSES = 3  # each of which takes its candidates from what the last one left unexplained
FALSE_LINKS = 0.02  # that chance gives a place
ALL_PAIRS = 4096  # places, beyond which links reach only:
SPAN = 128
LEAST_LEFT = 1e-4  # the share of a value's variance that no link explains


class Regression(NamedTuple):
    earlier: np.ndarray  # shaped (place, link), with the links that are made first
    slopes: np.ndarray  # shaped (target, place, link)
    explained: np.ndarray  # each place's shares of its targets' variances, less those by chance


def regress(values: np.ndarray, others: np.ndarray, weights: np.ndarray) -> Regression:
    """The targets at a place are its value, and its `others` times each column of `weights`.

    Both tables are shaped (row, place), and `values` are standardised.
    """
    count, size = values.shape
    span = size if size <= ALL_PAIRS else SPAN
    least = special.chdtri(1 + weights.shape[1], FALSE_LINKS / span) / count
    blocks = []
    for start in range(0, size, span):
        first = max(start - span, 0)
        window = values[:, first : start + span]
        gram = window.T @ window / count
        np.fill_diagonal(gram, 1 + LEAST_LEFT)
        crosses = [gram[start - first :]]
        variances = [np.full(len(crosses[0]), 1 + LEAST_LEFT)]
        for weight in weights.T:
            target = others[:, start : start + span] * weight[:, None]
            crosses.append(target.T @ window / count)
            variances.append(np.mean(target**2, axis=0) + LEAST_LEFT)
        block = _regress_block(gram, np.array(crosses), np.array(variances), least)
        blocks.append(block._replace(earlier=first + block.earlier))
    earlier, slopes, explained = zip(*blocks)
    return Regression(np.vstack(earlier), np.hstack(slopes), np.hstack(explained))


def as_matrix(earlier: np.ndarray, slopes: np.ndarray, width: int) -> sparse.csr_array:
    """Of one target, with a row for each place."""
    places, links = slopes.nonzero()
    entries = slopes[places, links].astype(np.float32), (places, earlier[places, links])
    return sparse.csr_array(entries, (len(earlier), width))


def _regress_block(
    gram: np.ndarray, crosses: np.ndarray, variances: np.ndarray, least: float
) -> Regression:
    """`crosses` are shaped (target, place, candidate). The places are the last candidates."""
    size, width = crosses.shape[1:]
    places = np.arange(size)[:, None]
    is_earlier = np.tri(size, width, width - size - 1, dtype=bool)
    most = min(MOST_LINKS, width)
    earlier = np.zeros((size, most), int)
    is_linked = np.zeros((size, most), bool)
    slopes = np.zeros((len(crosses), size, most))
    for _ in range(PASSES):
        promise = np.zeros((size, width), np.float32)
        for cross, own, variance in zip(crosses, slopes, variances):
            left = cross - as_matrix(earlier, own, width) @ gram
            promise += left**2 / variance[:, None]
        promise *= is_earlier
        promise[is_linked.nonzero()[0], earlier[is_linked]] = np.inf
        earlier = np.argpartition(-promise, most - 1, axis=1)[:, :most]
        found = is_linked.sum()
        local = gram[earlier[:, :, None], earlier[:, None]].astype(float)
        targets = crosses[:, places, earlier].astype(float)
        is_linked, explained = _forward(
            local, targets, variances, is_earlier[places, earlier], least
        )
        local = np.where(is_linked[:, :, None] & is_linked[:, None], local, np.eye(most))
        slopes = np.linalg.solve(local, (targets * is_linked).transpose(1, 2, 0)).transpose(2, 0, 1)
        if is_linked.sum() <= 1.02 * found + 2 * FALSE_LINKS * size:
            break
    order = np.argsort(~is_linked, axis=1, kind="stable")
    return Regression(earlier[places, order], slopes[:, places, order], explained)


def _forward(
    local: np.ndarray,
    targets: np.ndarray,
    variances: np.ndarray,
    is_allowed: np.ndarray,
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """At all places at once, the best candidate is linked while it explains over `least`."""
    is_linked = np.zeros_like(is_allowed)
    explained = np.zeros(len(local))
    active = np.arange(len(local))
    while len(active):
        left = np.maximum(np.einsum("ijj->ij", local), LEAST_LEFT / 2)
        shares = (targets**2 / variances[..., None]).sum(axis=0) / left
        shares *= is_allowed[active] & ~is_linked[active]
        at = np.flatnonzero(shares.max(axis=1) > least)
        best = shares[at].argmax(axis=1)
        active = active[at]
        is_linked[active, best] = True
        explained[active] += shares[at, best] - least

        # The link is swept out of the candidates and the targets.
        root = np.sqrt(left[at, best])
        column = local[at, best] / root[:, None]
        parts = targets[:, at, best] / root
        local = local[at] - column[:, :, None] * column[:, None]
        targets = targets[:, at] - parts[..., None] * column
        variances = np.maximum(variances[:, at] - parts**2, LEAST_LEFT / 2)
    return is_linked, explained
