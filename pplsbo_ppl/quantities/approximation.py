"""A few entries that stand for a long vector, under a limit or in a sum, mean, norm, max or min.

n: rows    w: entries    k: chosen entries
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import linalg, optimize

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.shapes import list_shape

MOST_TERMS = 50  # of a sum
_RECENT, _LATEST = 30, 5  # rows that show how far an entry moves, and that may have broken it
_FAR = 4.0  # such moves, from which an entry is no threat
_KEPT_SHARE = 1e-3  # how firmly a term keeps the weight of the entries that it stands for


def binding(excess: np.ndarray, anchors: np.ndarray, most: int) -> np.ndarray:
    """Return the entries that are likeliest to exceed 0, from their (n, w) `excess` so far.

    An entry's threat grows as its margin shrinks against its recent moves. Each choice lowers the
    threat of the entries that move with it, so one hot spot of a mesh cannot take every place.
    """
    rows = excess[np.union1d(anchors, np.arange(len(excess))[-_RECENT:])]
    moves = rows - rows.mean(axis=0)
    sizes = np.sqrt(np.mean(moves**2, axis=0)) + 1e-12 * np.abs(rows).max(axis=0) + 1e-300
    at_anchors, lately = excess[anchors].max(axis=0) / sizes, excess[-_LATEST:].max(axis=0) / sizes
    threat = np.maximum(_threat(at_anchors, 0.01), _threat(lately, 0.1))
    threat[np.maximum(at_anchors, lately) < -_FAR] = 0
    if np.count_nonzero(threat) <= most:
        return np.flatnonzero(threat)
    moves, unlike, chosen = moves / sizes, np.ones(len(threat)), []
    for _ in range(most):
        chosen.append(entry := int((threat * unlike).argmax()))
        threat[entry] = 0
        unlike = np.minimum(unlike, (1 - moves[:, entry] @ moves / len(moves)).clip(1e-9))
    return np.sort(chosen)


def _threat(excess: np.ndarray, least_margin: float) -> np.ndarray:
    return (1 + excess.clip(0, 1e9)) / (least_margin - excess.clip(-1e9, 0)) ** 2


def representatives(columns: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` of the (n, w) `columns`: half that span the others, and half spread evenly."""
    width = columns.shape[1]
    spanning = linalg.qr(columns[-4 * count :], mode="r", pivoting=True)[1][: count // 2]
    rest = np.setdiff1d(np.arange(width), spanning)
    places = (np.arange(count - len(spanning)) + 0.5) * len(rest) / (count - len(spanning))
    return np.union1d(spanning, rest[places.astype(int)])


def cubature(terms: np.ndarray, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entries, and weights of at least 0 under which they add up to the sums of the (n, w) `terms`.

    This is an empirical cubature. A row counts for more the nearer its sum is to the anchors'.
    """
    sums = terms.sum(axis=1)
    gaps = np.abs(sums[:, None] - sums[anchors]).min(axis=1)
    sizes = np.sort(gaps)[min(len(anchors) + 2, len(gaps) - 1)] + gaps
    sizes += 1e-12 * np.abs(sums).max() + 1e-300
    scaled = terms / sizes[:, None]
    chosen = representatives(scaled, MOST_TERMS)
    share = terms.shape[1] / len(chosen)
    system = np.vstack([scaled[:, chosen] * share, _KEPT_SHARE * np.eye(len(chosen))])
    wanted = np.r_[sums / sizes, np.full(len(chosen), _KEPT_SHARE)]
    return chosen, share * optimize.lsq_linear(system, wanted, (0, np.inf), "bvls").x.clip(0)


def approximated(
    formula: Expression,
    outputs: Collection[str],
    values: Mapping[str, Any],
    anchors: np.ndarray,
    most: int,
) -> Expression:
    """Put a few entries in place of each long vector that the formula reduces to a number.

    `values` has (n,) rows, oldest first, for each variable and output. The `anchors` are the rows
    that the search sets out from.
    """
    if len(formula.names) <= MOST_TERMS:
        return formula

    def shortened(node: Expression, operands: list[Expression]) -> Expression:
        if node.kind == "reduce":
            vector, allowed = operands[0], most if node.content in ("max", "min") else MOST_TERMS
            if len(vector.shape) > allowed and sum(n in outputs for n in vector.names) > allowed:
                return _reduced(vector, node.content, values, anchors, most)
        return node.with_operands(operands)

    return formula.fold(shortened).with_text(formula.text)


def _reduced(
    vector: Expression, reduction: str, values: Mapping[str, Any], anchors: np.ndarray, most: int
) -> Expression:
    entries = np.nan_to_num(vector.evaluate(values), posinf=0, neginf=0)
    if reduction in ("max", "min"):
        signed = entries if reduction == "max" else -entries
        chosen = binding(signed - signed.max(axis=1, keepdims=True), anchors, most)
        part = vector.take(chosen.tolist(), list_shape(len(chosen)))
    else:
        chosen, weights = cubature(entries**2 if reduction == "norm" else entries, anchors)
        factors = {"sum": weights, "mean": weights / len(vector.shape), "norm": np.sqrt(weights)}
        shape = list_shape(len(chosen))
        scaling = Expression("number", tuple(factors[reduction].tolist()), shape=shape)
        part = Expression.applied("*", vector.take(chosen.tolist(), shape), scaling)
    return Expression("reduce", "sum" if reduction == "mean" else reduction, (part,))
