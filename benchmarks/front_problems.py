"""Problems with several objectives: minimise y[:objectives] subject to the rest of y <= 0."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import moocore
import numpy as np
from pymoo.problems import get_problem

REFERENCE = 1.1  # with each objective scaled to the true front's extent


class FrontBenchmark(NamedTuple):
    bounds: np.ndarray  # (d, 2)
    evaluate: Callable[[np.ndarray], np.ndarray]  # of one design
    objectives: int


def from_pymoo(name: str, **options: int) -> FrontBenchmark:
    problem = get_problem(name, **options)

    def evaluate(design: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # truss2d has infinite stresses on two faces of its box
            return np.concat(problem.evaluate(design, return_values_of=["F", "G"]))

    return FrontBenchmark(np.c_[problem.xl, problem.xu], evaluate, problem.n_obj)


PROBLEMS = {
    **{
        name: partial(from_pymoo, name) for name in ("osy", "welded_beam", "truss2d", "zdt1", "tnk")
    },
    "dtlz2": partial(from_pymoo, "dtlz2", n_var=8, n_obj=3),
    **{name: partial(from_pymoo, name) for name in ("carside", "zdt3")},
}


def shortfall(points: np.ndarray, true_front: np.ndarray) -> float:
    """Per cent of the true front's hypervolume that the feasible (any, k) `points` lack."""
    ideal, extent = true_front.min(axis=0), np.ptp(true_front, axis=0)
    found, whole = (
        moocore.hypervolume((each - ideal) / extent, ref=REFERENCE) if len(each) else 0.0
        for each in (points, true_front)
    )
    return 100 * (1 - found / whole)
