"""SciPy's COBYLA, COBYQA and SLSQP, run as a careful user would run them on a slow simulation.

The box is scaled to ±1, no design is paid for twice, each output is scaled by its slope at the
start, and a method that has converged starts again from a random point until the budget is spent.
SLSQP's finite differences count as simulations. Equalities are passed as such.
"""

import contextlib
import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.peers import Function, without_failures
from benchmarks.runs import Simulator

_RADIUS = 0.5  # of the first trust region; with 1, COBYQA would move each start onto a coarse grid
_LAST_RADIUS = 1e-6
_STEP, _NOISY_STEP = 1e-7, 0.2  # of a finite difference
_MARGIN = 1e-7  # on the scaled inequalities, since these methods close in from outside
_LEAST_SLOPE = 1e-3  # as a share of an output's size, for one that is flat at the start


class _Pause(Exception):
    """Stops a method from within its function."""


def restarted(
    method: str, fun: Simulator, bounds: np.ndarray, budget: int, seed: int, noisy: bool
) -> None:
    """None of them has a start of its own, so seed 0 begins at the centre and others at random."""
    benchmark, simulate = fun.benchmark, without_failures(fun)
    centre, half = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2
    split = len(benchmark.split(benchmark(centre))[0])  # the place of the first equality
    known: dict[bytes, np.ndarray] = {}

    def outputs(point: np.ndarray) -> np.ndarray:
        point = point.clip(-1, 1)  # COBYLA may step outside the box
        design = benchmark.rounded(centre + half * point)
        key = (np.round((design - centre) / half, 12) + 0.0).tobytes()
        if key not in known:
            if len(known) == budget:
                raise _Pause
            known[key] = np.concatenate(benchmark.split(simulate(design)))
        return known[key]

    steps = np.full(len(bounds), _NOISY_STEP if noisy else _STEP)
    steps[list(benchmark.integers)] = 1 / half[list(benchmark.integers)]
    options: dict[str, Any] = {
        "COBYLA": {"rhobeg": _RADIUS, "tol": _LAST_RADIUS},
        "COBYQA": {"initial_tr_radius": _RADIUS, "final_tr_radius": _LAST_RADIUS},
        "SLSQP": {"eps": steps, "ftol": 1e-9},
    }

    def descend(start: np.ndarray, function: Function, scales: np.ndarray | float = 1.0) -> None:
        def scaled(point: np.ndarray) -> np.ndarray:
            return function(point) / scales

        limits = []
        if split > 1:
            limits.append({"type": "ineq", "fun": lambda x: -scaled(x)[1:split] - _MARGIN})
        if benchmark.tolerances:
            limits.append({"type": "eq", "fun": lambda x: scaled(x)[split:]})
        with contextlib.suppress(_Pause), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            minimize(
                lambda x: scaled(x)[0],
                start,
                method=method,
                bounds=[(-1, 1)] * len(start),
                constraints=limits,
                options=options[method],
            )

    def scales_at(start: np.ndarray) -> np.ndarray:
        """Let the method take its first step in each variable, which scaling does not change."""
        seen: dict[tuple[float, ...], np.ndarray] = {}

        def watched(point: np.ndarray) -> np.ndarray:
            if (key := tuple(point.clip(-1, 1))) not in seen:
                if len(seen) == len(start) * (2 if method == "COBYQA" else 1) + 1:
                    raise _Pause
                seen[key] = outputs(point)
            return seen[key]

        descend(start, watched)
        return _slopes(np.array([*seen]), np.array([*seen.values()]))

    rng = np.random.default_rng(seed)
    start = rng.uniform(-1, 1, len(bounds)) if seed else np.zeros(len(bounds))
    while len(known) < budget:
        descend(start, outputs, scales_at(start))
        start = rng.uniform(-1, 1, len(bounds))


def _slopes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the length of each output's least-squares gradient, or 1 if the output is all zero."""
    gradients = np.linalg.lstsq(points - points[0], values - values[0])[0]
    slopes = np.maximum(np.linalg.norm(gradients, axis=0), _LEAST_SLOPE * np.abs(values[0]))
    return np.where(slopes > 0, slopes, 1.0)
