"""Everything that the comparison runs, under one signature, with the seeds that each gets."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import local_peers, peers, studies
from benchmarks.runs import Optimiser, Simulator


def ours(
    fun: Simulator,
    bounds: np.ndarray,
    budget: int,
    seed: int,
    noisy: bool,
    batch: int = 1,
    **options: Any,
) -> np.ndarray | None:
    """Run a study with these options. Unlike the peers, it is not told whether there is noise."""
    study = studies.build(fun.benchmark, seed, **options)
    studies.advance(study, studies.simulator(fun.benchmark, fun), budget, batch)
    return studies.design_of(study.best.params) if study.best else None


four_workers = partial(ours, batch=4)


class Contender(NamedTuple):
    label: str
    optimiser: Optimiser
    seeds: int
    whole: bool = True  # whether its runs go on once they have their full score


CONTENDERS = {
    "plus": Contender('"ppls+"', ours, 5),
    "four": Contender('"ppls+", four at a time', four_workers, 5, whole=False),
    "botorch": Contender("BoTorch", peers.botorch_log_ei, 3),
    "optuna": Contender("Optuna", peers.optuna_gp, 3),
    "egobox": Contender("egobox", peers.egobox_kpls, 3),
    "cobyqa": Contender("COBYQA", partial(local_peers.restarted, "COBYQA"), 5),
    "cobyla": Contender("COBYLA", partial(local_peers.restarted, "COBYLA"), 5),
    "slsqp": Contender("SLSQP", partial(local_peers.restarted, "SLSQP"), 5),
    "random": Contender("random", peers.random_search, 10),
}
