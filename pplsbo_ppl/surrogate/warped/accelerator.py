"""The mode of `warped_gp_model` for one output, by a hand-derived path.

Newton steps with the average-information matrix need only two or three factorisations from a warm
start. They run in NumPy and LAPACK on matrices of their true size, where automatic differentiation
would need seconds of compilation for each size.

n: rows    d: columns of the cube    k: latents    p: hyperparameters
"""

import functools
from typing import Any, NamedTuple, Self

import numpy as np
from numpyro import handlers
from scipy.linalg import lapack

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.model import PriorOptions, sample_logs
from pplsbo_ppl.surrogate.warped.terms import Kernel
from pplsbo_ppl.surrogate.warped.warps import (
    OutputWarp,
    input_warp_sensitivities,
    least_margins,
    tie_shares,
    with_column_warps,
)

MARGINS = ("margin_below", "margin_above")
_LONGEST_STEP = 1.5
_REACH = 7.0  # how far a logarithm may go from its prior's centre
_DENSE = 200  # hyperparameters, up to which their information is factored as it is
_ENOUGH = 0.05  # a foreseen gain in log density that is not worth a step


class Layout(NamedTuple):
    """The model's hyperparameters as one vector of logarithms, with their priors."""

    places: dict[str, slice]
    centre: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    tails: np.ndarray  # (p,) Student's degrees of freedom; all but infinite for a normal prior

    def hyper(self, logs: np.ndarray, zeros: Array = 0.0) -> Hyper:
        """Name the (…, p) values. `zeros` are as for `with_column_warps`."""
        values = np.exp(logs[..., None, :])
        named = {name: values[..., place] for name, place in self.places.items()}
        return with_column_warps(named, zeros)

    def log_prior(self, logs: np.ndarray) -> float:
        """Up to a constant."""
        return -0.5 * (self.tails + 1) @ np.log1p(self.heaviness(logs))

    def heaviness(self, logs: np.ndarray) -> np.ndarray:
        return ((logs - self.centre) / self.spread) ** 2 / self.tails


@functools.lru_cache(maxsize=16)
@in_float64
def layout_of(dim: int, latent_dim: int, options: PriorOptions = PriorOptions()) -> Layout:  # noqa: B008
    """Read from a trace of the model, so that the two cannot disagree."""
    undrawn = handlers.substitute(sample_logs, substitute_fn=lambda s: np.zeros(s["fn"].shape()))
    with handlers.block():
        sites = handlers.trace(undrawn).get_trace(dim, latent_dim, options)
    places = {}
    priors: list[tuple[float, float, float]] = []
    for name, site in sites.items():
        prior, size = site["fn"], site["value"].size
        while hasattr(prior, "base_dist"):
            prior = prior.base_dist
        places[name.removeprefix("log_")] = slice(len(priors), len(priors) + size)
        priors += [(prior.loc, prior.scale, getattr(prior, "df", 1e100))] * size
    return Layout(places, *np.array(priors, dtype=float).T)


class Column(NamedTuple):
    """One output's rows."""

    designs: np.ndarray  # (n, d)
    scores: np.ndarray  # (n, k)
    additive: np.ndarray  # (2, n, n)
    period: int
    unit: np.ndarray  # (n,) the output, in [0, 1]
    shares: np.ndarray  # (n,) in the warp's Jacobian
    zeros: Array = 0.0  # (d,) see `with_column_warps`
    beyond: tuple[float, float] = (
        0,
        0,
    )  # how far below 0, and above 1, a limit lies that none meets

    @classmethod
    def of(
        cls, designs: Array, scores: Array, additive: Array, period: int, unit: np.ndarray
    ) -> Self:
        return cls(designs, scores, additive, period, unit, tie_shares(unit))


class Information:
    """A positive definite stand-in for minus the Hessian: ½ RᵀR and a diagonal, with R (n, p)."""

    def __init__(self, root: np.ndarray, diagonal: np.ndarray) -> None:
        self._root, self._diagonal = root, diagonal

    def solve(self, damping: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the Newton step, and whether it failed. With many variables and fewer rows,
        Woodbury's identity keeps its cost linear in the variables."""
        root, (rows, size) = self._root, self._root.shape
        if size <= max(rows, _DENSE):
            return lapack.dposv(self._matrix + np.diag(damping), gradient)[1:]
        inverse = 1 / (self._diagonal + damping)
        scaled = root * inverse
        inner, failed = lapack.dposv(2 * np.eye(rows) + scaled @ root.T, scaled @ gradient)[1:]
        return inverse * gradient - inner @ scaled, failed

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        return 0.5 * (self._root.T @ self._root) + np.diag(self._diagonal)


class Density:
    """The log posterior density at `logs`, up to a constant."""

    def __init__(self, logs: np.ndarray, column: Column, layout: Layout) -> None:
        self.logs, self.column, self.layout = logs, column, layout
        self.hyper = hyper = layout.hyper(logs, column.zeros)
        self.warp = OutputWarp.of(column.unit, hyper[MARGINS[0]][0, 0], hyper[MARGINS[1]][0, 0])
        self.targets = self.warp.within(column.unit)
        rows = Points.of(column.designs, column.scores, hyper)
        self.kernel = Kernel(hyper, Pair(rows, rows, column.additive, column.period))
        diagonal = np.einsum("ii->i", self.kernel.matrix)
        diagonal += JITTER * diagonal + hyper["noise"][0] ** 2
        self.factor, failed = lapack.dpotrf(self.kernel.matrix.T, lower=True, overwrite_a=True)
        self.likelihood = -np.inf
        if not failed:
            self.weights = lapack.dpotrs(self.factor, self.targets, lower=True)[0]
            fit = -0.5 * self.targets @ self.weights - np.log(self.factor.diagonal()).sum()
            self.likelihood = fit + column.shares @ np.log(self.warp.slope(column.unit))
        self.value = self.likelihood + layout.log_prior(logs)

    def derivatives(self) -> tuple[np.ndarray, Information]:
        found = Sensitivities(self)
        noise = self.hyper["noise"].item() ** 2
        found.add("noise", noise * found.surprise.trace(), 2 * noise * self.weights)
        self._by_warp(found)
        return found.with_prior(self.logs, self.layout)

    def _by_warp(self, into: "Sensitivities") -> None:
        """The two margins of the output warp, which move the targets and not K."""
        warp, targets, unit, shares = self.warp, self.targets, self.column.unit, self.column.shares
        margins = np.array([[warp.below], [warp.above]])
        closeness = 1 / (np.array([unit, 1 - unit]) + margins)
        raw = closeness * margins * [[1 / warp.spread], [-1 / warp.spread]]
        stretch = raw @ targets / len(unit)
        moved = raw - raw.sum(axis=1, keepdims=True) / len(unit) - stretch[:, None] * targets
        steepening = -(margins * closeness**2 / closeness.sum(axis=0)) @ shares
        gradient = steepening - stretch * shares.sum() - moved @ self.weights
        for name, slope, shift in zip(MARGINS, gradient, -2 * moved, strict=True):
            into.add(name, slope, shift)


class Sensitivities:
    """See `kernel.Sensitivity`. They are taken `at` a `Density`, or its like, and begin with
    those of its kernel."""

    def __init__(self, at: Any) -> None:
        self._whitener = whitener = lapack.dtrtri(at.factor, lower=True)[0]
        self._hyper, self._places, self.weights = at.hyper, at.layout.places, at.weights
        self.surprise = np.outer(at.weights, at.weights) - whitener.T @ whitener
        self.input_warp: Hyper = input_warp_sensitivities(at.column.designs, at.hyper)
        self.gradient, self.shifts = np.zeros(len(at.logs)), np.zeros((len(whitener), len(at.logs)))
        for term in at.kernel.terms:
            term.differentiate(self)

    def add(self, name: str, gradient: Array, shift: Array) -> None:
        place = self._places[name] if shift.ndim == 2 else self._places[name].start
        self.gradient[place] += gradient
        self.shifts[:, place] += shift

    def add_amplitude(self, name: str, matrix: np.ndarray) -> None:
        variance = self._hyper[name].item() ** 2
        shift = 2 * variance * (matrix @ self.weights)
        self.add(name, variance * np.vdot(self.surprise, matrix), shift)

    def with_prior(self, logs: np.ndarray, layout: Layout) -> tuple[np.ndarray, Information]:
        """Return the posterior's gradient and information."""
        stiffness = (1 + 1 / layout.tails) / (1 + layout.heaviness(logs)) / layout.spread**2
        information = Information(self._whitener @ self.shifts, stiffness)
        return self.gradient - stiffness * (logs - layout.centre), information


def maximise(
    start: np.ndarray, column: Column, layout: Layout, steps: int, density: Any = Density
) -> Density:
    """Go from `start` by at most `steps` damped Newton steps, none of them downhill."""
    lowest, highest = layout.centre - _REACH, layout.centre + _REACH
    # A margin is the warp's asymptote. If a limit lay beyond it, the limit would seem to recede.
    margins = np.maximum(least_margins(column.unit), column.beyond)
    for name, least in zip(MARGINS, margins, strict=True):
        lowest[layout.places[name]] = np.log(least)
    best, damping, stale = density(start.clip(lowest, highest), column, layout), 0.1, True
    for _ in range(steps if np.isfinite(best.value) else 0):
        if stale:
            gradient, information = best.derivatives()
            pinned = np.where(gradient > 0, best.logs >= highest, best.logs <= lowest)
        step, failed = information.solve(damping + 1e9 * pinned, gradient)
        if failed or not step @ gradient > 2 * _ENOUGH:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        trial = density(np.clip(best.logs + step, lowest, highest), column, layout)
        if stale := trial.value > best.value:
            best, damping = trial, damping / 2
        else:
            damping = 8 * damping + 2
    return best
