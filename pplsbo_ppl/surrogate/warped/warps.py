"""Learnt changes of scale, under which power laws become nearly linear.

Each is defined and increasing beyond the range that it is made for, and takes NumPy or JAX arrays.
"""

from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.numerics.arrays import Array


def warp_inputs(designs: Array, bend: Array, power: Array) -> Array:
    """A shifted power law that takes [0, 1] to [-1/2, 1/2].

    With v = log(1 + bend * u) / log(1 + bend), it is linear in exp(-power * v). That is the
    identity when both are small, a logarithm when only `power` is, and the reciprocal of
    1 + bend * u when power = log(1 + bend).
    """
    xp = bend.__array_namespace__()
    below = xp.where(designs < 0, designs, 0.0)
    logged = xp.log1p(bend * (designs - below)) / xp.log1p(bend)
    return xp.expm1(-power * logged) / xp.expm1(-power) + (below - 0.5)


def input_warp_slopes(
    designs: np.ndarray, bend: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The warp's derivatives by log(bend) and by log(power)."""
    bent, whole, last = bend * np.maximum(designs, 0), np.log1p(bend), np.expm1(-power)
    logged = np.log1p(bent) / whole
    fallen = np.expm1(-power * logged)
    steepness = (fallen + 1) * (-power / last)
    by_bend = steepness * (bent / (1 + bent) - logged * (bend / (1 + bend))) / whole
    return by_bend, steepness * logged + fallen * (power * (last + 1) / last**2)


def typical_value(unit: np.ndarray) -> float:
    """The median of the first rows, which a search has not yet crowded round its best."""
    return float(np.sort(unit[:12])[len(unit[:12]) // 2])


class Span(NamedTuple):
    """The map of each output's observed values onto [0, 1]."""

    least: np.ndarray  # (m,)
    width: np.ndarray  # (m,) for a constant output, a hundredth of its size

    @classmethod
    def of(cls, outputs: np.ndarray) -> Self:
        size, width = np.abs(outputs).max(axis=0), np.ptp(outputs, axis=0)
        return cls(outputs.min(axis=0), np.where(width > 1e-13 * size, width, size / 100 + 1e-100))

    def apply(self, outputs: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a limit may lie absurdly far off
            return (outputs - self.least) / self.width

    def undo(self, unit: np.ndarray) -> np.ndarray:
        return self.least + unit * self.width


class OutputWarp(NamedTuple):
    """log(y + below) - log(1 - y + above), standardised, for y in [0, 1].

    A small margin stretches that end of the range, and two large ones give a straight line.
    The fields are scalars, or hold a value for each output.
    """

    below: Array
    above: Array
    centre: Array
    spread: Array

    @classmethod
    def of(cls, unit: Array, below: Array, above: Array) -> Self:
        xp = below.__array_namespace__()
        raw = xp.log((unit + below) / (1 - unit + above))
        centre = raw.sum(axis=0) / len(raw)
        spread = xp.sqrt(((raw - centre) ** 2).sum(axis=0) / len(raw))
        return cls(below, above, centre, xp.where(spread > 1e-10, spread, 1.0))

    def slope(self, unit: Array) -> Array:
        """The derivative, within [0, 1]."""
        return (1 / (unit + self.below) + 1 / (1 - unit + self.above)) / self.spread

    def within(self, unit: Array) -> Array:
        xp = self.below.__array_namespace__()
        return (xp.log((unit + self.below) / (1 - unit + self.above)) - self.centre) / self.spread

    def apply(self, unit: np.ndarray) -> np.ndarray:
        inside = np.clip(unit, 0, 1)
        return self.within(inside) + (unit - inside) * self.slope(inside)

    def undo(self, warped: np.ndarray) -> np.ndarray:
        inside = np.clip(warped, self.within(0.0), self.within(1.0))
        ratio = np.exp(inside * self.spread + self.centre)
        unit = (ratio * (1 + self.above) - self.below) / (1 + ratio)
        return unit + (warped - inside) / self.slope(unit)
