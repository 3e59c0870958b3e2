"""Formulas of outputs and variables, applied to a surrogate's predictions.

A formula's centre is its value at the outputs' medians. Its variance is the mean square change when
every output moves by one standard deviation, in patterns of signs that are orthogonal to each
other. So both are exact for a linear formula of normal outputs, and one of variables alone has no
variance. Formulas of one form, as a vector's entries are, are evaluated together.

q: designs    d: columns of the cube    f: formulas    k: outputs that one reads    s: patterns
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.forms import Form, Inputs, forms_of
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.surrogate.base import Moments, Warp
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped, warped

_STEP = 1e-6  # of the finite differences in warped outputs
_LEAST_VARIANCE = 1e-12
_UNDEFINED = 1e3  # in standard deviations of the observed values
_BLOCK = 2**20  # numbers at a time


class Formulas:
    def __init__(
        self, expressions: Sequence[Expression], outputs: Sequence[str], relaxation: Relaxation
    ) -> None:
        self.inputs = Inputs(relaxation)
        self.forms = forms_of(expressions, outputs, self.inputs)
        self.order = np.argsort([place for form in self.forms for place in form.places])

    def at(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return (…, q, f) values from (…, q, m) outputs, all in the user's units."""
        exact, rows = self.inputs(designs), outputs.shape[:-1]
        parts = [
            np.broadcast_to(
                form.evaluate(outputs[..., form.columns], exact)[0], (*rows, len(form.places))
            )
            for form in self.forms
        ]
        return np.concat([outputs[..., :0], *parts], axis=-1)[..., self.order.astype(int)]


def signed_quantities(
    goals: Goals, region: Region, designs: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """Return (q, r) what `Observations.values` would be, with these (q, m) outputs."""
    return goals.signs * _formulas_of(goals, region).at(designs, outputs)


@functools.lru_cache(maxsize=4)
def _formulas_of(goals: Goals, region: Region) -> Formulas:
    return Formulas(goals.quantities, goals.outputs, Relaxation(region))


class Scaled:
    """Expressions, each on a scale. An output on its own warp passes through as it is predicted,
    and the others are propagated. `bad` is as for `Propagation`."""

    def __init__(
        self,
        expressions: Sequence[Expression],
        scales: Sequence[Any],
        bad: np.ndarray,
        outputs: Sequence[str],
        warps: Sequence[Warp],
        relaxation: Relaxation,
    ) -> None:
        known = {name: column for column, name in enumerate(outputs)}
        self._scales, self._columns = scales, []  # among the outputs, and then the formulas
        places: list[int] = []  # of the formulas
        for place, (expression, scale) in enumerate(zip(expressions, scales, strict=True)):
            column = known.get(expression.name or "")
            if column is None or scale is not warps[column]:
                column = len(outputs) + len(places)
                places.append(place)
            self._columns.append(column)
        self._formulas = Formulas([expressions[at] for at in places], outputs, relaxation)
        self._propagation = None
        if places:
            own = [scales[at] for at in places]
            self._propagation = Propagation(self._formulas, warps, own, bad[places])

    def moments(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """Return their moments, given those of the outputs on their warps."""
        if self._propagation:
            outputs = Moments.joined([outputs, self._propagation.moments(designs, outputs)], axis=1)
        return outputs.take(self._columns)

    def at(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return their values on their scales, given (…, q, m) outputs in the user's units."""
        values = np.concat([outputs, self._formulas.at(designs, outputs)], axis=-1)
        return _together(self._scales).apply(values[..., self._columns])


class Propagation:
    """The moments of `formulas` on their `scales`, from those of outputs on their `warps`.

    `bad` is the sign of each one's unwanted values, which an undefined one is taken to be.
    """

    def __init__(
        self,
        formulas: Formulas,
        warps: Sequence[Warp],
        scales: Sequence[Standardisation],
        bad: np.ndarray,
    ) -> None:
        self._formulas, self._bad = formulas, bad
        self._scales = np.array(scales, dtype=float).T
        self._warps = [_together([warps[c] for c in f.columns.flat]) for f in formulas.forms]

    def moments(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """Return (q, f) moments, with gradients if the outputs have them."""
        forms, inputs = self._formulas.forms, self._formulas.inputs
        size = max(8, _BLOCK // max(f.size * len(_patterns(f.columns.shape[1])) for f in forms))
        if len(designs) > size and outputs.gradients is None:
            blocks = (slice(start, start + size) for start in range(0, len(designs), size))
            mean, variance, _ = outputs
            parts = [self.moments(designs[b], Moments(mean[b], variance[b])) for b in blocks]
            return Moments.joined(parts, axis=0)
        exact = inputs(designs)
        slopes = None if outputs.gradients is None else inputs.jacobian(designs, exact)
        parts = [
            self._of_form(form, warp, outputs, exact, slopes)
            for form, warp in zip(forms, self._warps, strict=True)
        ]
        return parts[0] if len(parts) == 1 else Moments.joined(parts, 1).take(self._formulas.order)

    def _of_form(
        self, form: Form, warp: Warp, outputs: Moments, exact: np.ndarray, slopes: np.ndarray | None
    ) -> Moments:
        def undone(warped: np.ndarray) -> np.ndarray:
            return warp.undo(warped.reshape(*warped.shape[:2], -1)).reshape(warped.shape)

        centres, spreads = self._scales[:, form.places]
        patterns = _patterns(form.columns.shape[1])[:, None, None]
        sd = np.sqrt(outputs.variance[:, form.columns])
        levels = outputs.mean[:, form.columns] + sd * np.reshape([0.0, 1, -1], (3, 1, 1, 1))
        at_levels = undone(levels)
        found, trace = form.evaluate(_chosen(at_levels, patterns), exact)
        with np.errstate(all="ignore"):
            values = (found - centres) / spreads
        values = np.where(np.abs(values) < 1e100, values, np.nan)
        changes, count = _finite(values[1:] - values[0]), max(len(values) - 1, 1)
        centre = np.where(np.isnan(values[0]), self._bad[form.places] * _UNDEFINED, values[0])
        moments = Moments(centre, (changes**2).sum(axis=0) / count + _LEAST_VARIANCE)
        if outputs.gradients is None or slopes is None:
            return moments

        # The weight of each pattern's value in the centre, and in the variance
        weights = np.zeros((2, *values.shape))
        weights[0, 0], weights[1, 1:] = np.isfinite(values[0]), 2 * changes / count
        weights[1, 0] = -weights[1].sum(axis=0)
        weights /= spreads
        by_output, by_input = form.pull_back(trace)
        by_output *= _chosen((undone(levels + _STEP) - at_levels) / _STEP, patterns)
        by_mean = np.einsum("wsqf,sqfk->wqfk", weights, by_output)
        by_sd = np.einsum("wsqf,sqfk->wqfk", weights, by_output * patterns)
        of_mean, of_variance = outputs.gradients[:, :, form.columns]
        total = np.vecmat(by_mean, of_mean) + np.vecmat(by_sd / (2 * sd + 1e-300), of_variance)
        total += np.vecmat(np.einsum("wsqf,sqfc->wqfc", weights, by_input), slopes[:, form.inputs])
        return moments._replace(gradients=total)


@functools.cache
def _patterns(count: int) -> np.ndarray:
    """Return (s, count) patterns of signs, beginning with a row of zeros."""
    signs = hadamard(1 << max(count - 1, 0).bit_length())[: None if count else 0, :count]
    return np.concat([np.zeros((1, count)), signs, -signs])


def _chosen(levels: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Pick (s, …) values from what holds at (3, …): the median, above it and below it."""
    return np.where(patterns > 0, levels[1], np.where(patterns < 0, levels[2], levels[0]))


class _Several:
    def __init__(self, warps: Sequence[Warp]) -> None:
        self._warps = warps

    def apply(self, values: np.ndarray) -> np.ndarray:
        return warped(self._warps, values) if self._warps else values

    def undo(self, values: np.ndarray) -> np.ndarray:
        return unwarped(self._warps, values) if self._warps else values


def _together(warps: Sequence[Any]) -> Any:
    """Return one warp for all the columns: named tuples of one kind become one that
    holds arrays."""
    kinds = set(map(type, warps))
    if len(kinds) != 1 or not isinstance(warps[0], tuple):
        return _Several(warps)
    fields = zip(*warps, strict=True)
    return kinds.pop()(*(_together(f) if isinstance(f[0], tuple) else np.array(f) for f in fields))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
