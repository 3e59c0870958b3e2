"""Test problems with a coarse model of three kinds, in plain NumPy."""

from typing import NamedTuple

import numpy as np

from benchmarks import classics
from benchmarks.problems import PROBLEMS, Benchmark

RATIO = 20  # coarse simulations for the cost of a fine one
KINDS = ("informative", "useless", "misleading")


class TwoLevels(NamedTuple):
    fine: Benchmark
    limits: tuple[float, ...]  # a constraint is a response less this

    def coarse(self, kind: str, design: np.ndarray) -> np.ndarray:
        """informative: each variable is off by up to 2.5% of its range, and each response, the
            objective too, is 4.5 to 13.5% too low, by a wave of its own across the designs.
        useless: the results are those of an unrelated design.
        misleading: it is smooth and plausible, but every other variable acts in reverse.
        """
        low, high = np.array(self.fine.bounds, float).T
        unit, rng = (design - low) / (high - low), np.random.default_rng(0)
        if kind == "useless":
            return self.fine(low + (high - low) * (rng.normal(0, 30, (len(unit),) * 2) @ unit % 1))
        if kind == "misleading":
            return self.fine(np.where(np.arange(len(unit)) % 2, low + high - design, design))
        moved = unit + 0.1 * unit * (1 - unit) * rng.uniform(-1, 1, len(unit))
        outputs = self.fine(low + (high - low) * moved)
        waves = rng.normal(0, 4 / len(unit) ** 0.5, (len(outputs), len(unit))) @ unit
        error = 0.09 + 0.045 * np.sin(waves + rng.uniform(0, 2 * np.pi, len(outputs)))
        return outputs - error * (outputs + np.r_[0, self.limits])


CASES = {
    "g7": TwoLevels(PROBLEMS["g7"], (105, 0, 12, 120, 40, 0, 30, 0)),
    "truss10": TwoLevels(PROBLEMS["truss10"], (2, 25)),
    "truss72": TwoLevels(PROBLEMS["truss72"], (0.25, 25)),
    "hollow_cantilever30": TwoLevels(
        Benchmark([(1, 10)] * 30, classics.hollow_cantilever, 4.208), (1,)
    ),
    "ridge50": TwoLevels(PROBLEMS["ridge50"], (1.5, 0.9)),
}
