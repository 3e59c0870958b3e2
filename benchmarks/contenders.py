"""Everything that the comparison runs, under one signature, with the seeds that each gets."""

from collections import deque
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pplsbo_ppl as pb
from benchmarks import peers
from benchmarks.peers import Function
from benchmarks.runs import Optimiser


def ours(
    fun: Function, bounds: np.ndarray, budget: int, seed: int, noisy: bool, **options: Any
) -> np.ndarray | None:
    """With the defaults. Unlike the peers, it is not told whether the problem is noisy."""
    result = pb.minimize(fun, _variables(fun, bounds), budget, seed=seed, **options)
    return result.x if result.feasible else None


def four_workers(
    fun: Function, bounds: np.ndarray, budget: int, seed: int, noisy: bool
) -> np.ndarray | None:
    """Simulations of equal length on four workers, so three are pending at every proposal."""
    centre = fun(bounds.mean(axis=1))  # tells the number of constraints, and is the first trial
    names = [f"y{column}" for column in range(len(centre))]
    variables = {f"x{column}": each for column, each in enumerate(_variables(fun, bounds))}
    study = pb.Study(pb.Problem(variables, "y0", [f"{y} <= 0" for y in names[1:]]), seed=seed)
    running = deque(study.ask_batch(4))
    while running:
        trial = running.popleft()
        outputs = fun(np.array([*trial.params.values()])) if trial.id else centre
        study.tell(trial, dict(zip(names, outputs, strict=True)))
        if trial.id + 4 < budget:
            running.append(study.ask())
    return np.array([*study.best.params.values()]) if study.best else None


def _variables(fun: Function, bounds: np.ndarray) -> list[pb.Integer | pb.Real]:
    whole = getattr(fun, "integers", ())
    return [pb.Integer(*e) if j in whole else pb.Real(*e) for j, e in enumerate(bounds)]


class Contender(NamedTuple):
    label: str
    optimiser: Optimiser
    seeds: int


CONTENDERS = {
    "plus": Contender('"ppls+"', ours, 10),
    "botorch": Contender("BoTorch", peers.botorch_log_ei, 3),
    "optuna": Contender("Optuna", peers.optuna_gp, 3),
    "egobox": Contender("egobox", peers.egobox_kpls, 3),
    "cobyqa": Contender("COBYQA", partial(peers.scipy_local, "COBYQA"), 5),
    "cobyla": Contender("COBYLA", partial(peers.scipy_local, "COBYLA"), 5),
    "random": Contender("random", peers.random_search, 10),
}
