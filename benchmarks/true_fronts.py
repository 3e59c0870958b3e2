"""The fronts that the benchmarks of several objectives are scored against.

Where no formula is known, a front is the best of SLSQP's solutions, from several starts, to many
problems that each minimise one objective under limits on the others.
"""

from functools import cache

import moocore
import numpy as np
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from scipy import optimize
from scipy.spatial import KDTree

from benchmarks.front_problems import PROBLEMS, FrontBenchmark
from benchmarks.records import RESULTS
from benchmarks.runs import TOLERANCE

_POINTS = 1000


@cache
def true_front(name: str) -> np.ndarray:
    if name.startswith("zdt"):
        return get_problem(name).pareto_front(5 * _POINTS)
    if name == "osy":
        return _osy()
    if name == "dtlz2":
        directions = get_reference_directions("das-dennis", 3, n_partitions=100)
        return get_problem(name, n_obj=3).pareto_front(directions)
    path = RESULTS / "fronts" / f"{name}.txt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, _traced(PROBLEMS[name]()), fmt="%.6g")
    return np.loadtxt(path)


def _osy() -> np.ndarray:
    """Its optimal designs lie on five straight segments, of which SLSQP is apt to miss one."""
    segments = [
        ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
        ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
        ([4.056, 2.056 / 3, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [0, 2, 3.732, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [1, 1, 1, 0, 1, 0]),
    ]
    designs = np.concat([np.linspace(a, b, _POINTS) for a, b in np.array(segments, float)])
    return moocore.filter_dominated(get_problem("osy").evaluate(designs, return_values_of=["F"]))


def _traced(problem: FrontBenchmark) -> np.ndarray:
    rng, count, (lower, upper) = np.random.default_rng(0), problem.objectives, problem.bounds.T

    @cache
    def outputs(unit: bytes) -> np.ndarray:
        return problem.evaluate(lower + np.frombuffer(unit) * (upper - lower))

    designs = rng.random((200, len(lower)))
    sizes = np.median([np.abs(outputs(design.tobytes())) for design in designs], axis=0)
    found = np.empty((0, count + len(lower)))
    for turn in range(_POINTS):
        least, limits, start = turn % count, np.full(count, 1e3), rng.random(len(lower))
        if turn >= 10 * count:  # towards a gap, and mostly from a design beside it
            unit = found[:, :count] / (np.ptp(found[:, :count], axis=0) + 1e-12)
            apart, near = KDTree(unit).query(unit, min(2 * count, len(unit)))
            here = rng.choice(len(found), p=(odds := apart[:, -1] + 1e-12) / odds.sum())
            limits = rng.dirichlet(np.ones(near.shape[1])) @ found[near[here], :count]
            if turn % 4 < 2:  # near neighbours never span a wide gap
                some = rng.choice(len(found), count, p=odds / odds.sum())
                here, limits = some[0], rng.dirichlet(np.ones(count)) @ found[some, :count]
            start, limits[least] = found[here, count:] if turn % 3 else start, 1e3
        offsets = np.r_[limits, np.zeros(len(sizes) - count)]
        design = optimize.minimize(
            lambda x, least=least: outputs(x.tobytes())[least] / sizes[least],
            start,
            method="SLSQP",
            bounds=[(1e-9, 1)] * len(start),
            constraints={
                "type": "ineq",
                "fun": lambda x, o=offsets: o - outputs(x.tobytes()) / sizes,
            },
            options={"ftol": 1e-9, "maxiter": 40},
        ).x
        values = outputs(design.tobytes()) / sizes
        outputs.cache_clear()
        if (values[count:] <= TOLERANCE).all():
            found = np.concat([found, [np.r_[values[:count], design]]])
            found = found[moocore.is_nondominated(found[:, :count].round(5))]
    return found[:, :count] * sizes[:count]
