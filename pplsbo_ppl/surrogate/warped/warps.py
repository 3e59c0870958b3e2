"""Learnt changes of scale, under which power laws become nearly linear.

Each is defined and increasing beyond the range that it is made for, and takes NumPy or JAX arrays.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.numerics.arrays import Array

_LEAST_MARGIN = 0.15  # as a share of the way from that end of the range to a typical value


def warp_inputs(designs: Array, bend: Array, power: Array) -> Array:
    """Apply a shifted power law that takes [0, 1] to [-1/2, 1/2], and has unit slope below 0.

    With v = log(1 + bend * u) / log(1 + bend), it is linear in exp(-power * v). That is the
    identity when both are small, a logarithm when only `power` is, and the reciprocal of
    1 + bend * u when power = log(1 + bend).
    """
    xp = bend.__array_namespace__()
    below = xp.where(designs < 0, designs, 0.0)
    logged = xp.log1p(bend * (designs - below)) * (-power / xp.log1p(bend))
    return xp.expm1(logged) / xp.expm1(-power) + (below - 0.5)


def with_column_warps(hyper: Mapping[str, Array], zeros: Array) -> dict[str, Array]:
    """Add each column's `bends` and `powers`, from the two hyperparameters that all share.

    A column's power law has its origin `1 / input_bend` below the variable's own zero, which lies
    (d,) `zeros` below the cube, and every column has the same exponent. So a large bend gives one
    power, or the logarithm, of the variables in their own units, whatever their ranges.
    """
    shared = hyper["input_bend"]
    xp, bends = shared.__array_namespace__(), shared / (1 + shared * zeros)
    powers = hyper["input_power"] * (xp.log1p(bends) / xp.log1p(shared))
    return {**hyper, "bends": bends, "powers": powers}


def input_warp_slope(
    designs: np.ndarray, warped: np.ndarray, bend: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Return the derivative of `warped` by `designs`, which are at least 0."""
    steepness = (warped + 0.5 + 1 / np.expm1(-power)) * (-power * bend / np.log1p(bend))
    return steepness / (1 + bend * designs)


def input_warp_sensitivities(
    designs: np.ndarray, hyper: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the warp's derivatives by the logarithms of its two hyperparameters."""
    shared, bend, power = hyper["input_bend"], hyper["bends"], hyper["powers"]
    bent, whole, last = bend * np.maximum(designs, 0), np.log1p(bend), np.expm1(-power)
    logged = np.log1p(bent) / whole
    fallen = np.expm1(-power * logged)
    steepness = (fallen + 1) * (-power / last)
    by_bend = steepness * (bent / (1 + bent) - logged * (bend / (1 + bend))) / whole
    by_power = steepness * logged + fallen * (power * (last + 1) / last**2)
    follows = bend / shared  # the slope of each column's log bend by the shared one
    drift = follows * bend / ((1 + bend) * whole) - shared / ((1 + shared) * np.log1p(shared))
    return {"input_bend": follows * by_bend + drift * by_power, "input_power": by_power}


def typical_value(unit: Array) -> Array:
    """Return the median of the first rows, which a search has not yet crowded round its best."""
    return unit.__array_namespace__().sort(unit[:12])[len(unit[:12]) // 2]


def least_margins(unit: Array) -> tuple[Array, Array]:
    """Floors under the output warp's two margins.

    Designs that crowd round a minimum reward stretching that end without limit, which then keeps
    the search there.
    """
    typical = typical_value(unit)
    return _LEAST_MARGIN * typical + 1e-7, _LEAST_MARGIN * (1 - typical) + 1e-7


def tie_shares(unit: Array) -> Array:
    """Return each row's share in the warp's Jacobian. Equal values count once, or a plateau would
    reward stretching its end without limit."""
    return 1 / (unit[:, None] == unit[None, :]).sum(axis=1)


class Span(NamedTuple):
    """The map of observed values onto [0, 1], column by column."""

    least: Array
    width: Array  # for a constant output, a hundredth of its size

    @classmethod
    def of(cls, outputs: Array) -> Self:
        xp, least = outputs.__array_namespace__(), outputs.min(axis=0)
        size, width = abs(outputs).max(axis=0), outputs.max(axis=0) - least
        return cls(least, xp.where(width > 1e-13 * size, width, size / 100 + 1e-100))

    def apply(self, outputs: Array) -> Array:
        with np.errstate(over="ignore"):  # a limit may lie absurdly far off
            return (outputs - self.least) / self.width

    def undo(self, unit: Array) -> Array:
        return self.least + unit * self.width


class OutputWarp(NamedTuple):
    """log(u + below) - log(1 - u + above), standardised, where u is one output on [0, 1].

    A small margin stretches that end of the range, and two large ones give a straight line.
    Beyond the observed range it goes straight on.
    """

    below: Array
    above: Array
    centre: Array
    spread: Array
    span: Span

    @classmethod
    def of(cls, unit: Array, below: Array, above: Array, span: Span | None = None) -> Self:
        xp = below.__array_namespace__()
        raw = xp.log((unit + below) / (1 - unit + above))
        centre = raw.sum() / len(raw)
        variance = ((raw - centre) ** 2).sum() / len(raw)
        spread = xp.sqrt(xp.where(variance > 1e-20, variance, 1.0))
        return cls(below, above, centre, spread, span or Span(0.0, 1.0))

    def slope(self, unit: Array) -> Array:
        """Return the derivative, within [0, 1]."""
        return (1 / (unit + self.below) + 1 / (1 - unit + self.above)) / self.spread

    def within(self, unit: Array) -> Array:
        xp = self.below.__array_namespace__()
        return (xp.log((unit + self.below) / (1 - unit + self.above)) - self.centre) / self.spread

    def apply(self, values: Array) -> Array:
        unit = self.span.apply(values)
        inside = self.below.__array_namespace__().clip(unit, 0, 1)
        return self.within(inside) + (unit - inside) * self.slope(inside)

    def undo(self, values: Array) -> Array:
        xp = self.below.__array_namespace__()
        inside = xp.clip(values, self.within(0.0), self.within(1.0))
        ratio = xp.exp(inside * self.spread + self.centre)
        unit = (ratio * (1 + self.above) - self.below) / (1 + ratio)
        return self.span.undo(unit + (values - inside) / self.slope(unit))
