"""Everything that the comparison runs, under one signature, with the seeds that each gets."""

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
    whole = getattr(fun, "integers", ())
    variables = [(pb.Integer if j in whole else pb.Real)(*ends) for j, ends in enumerate(bounds)]
    result = pb.minimize(fun, variables, budget, seed=seed, **options)
    return result.x if result.feasible else None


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
