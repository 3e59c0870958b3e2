"""Everything that the comparison runs, under one signature, with the seeds that each gets."""

from collections import deque
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pplsbo_ppl as pb
from benchmarks import peers
from benchmarks.peers import Function
from benchmarks.problems import PROBLEMS
from benchmarks.runs import Optimiser
from pplsbo_ppl.search.tuning import Tuning


def ours(
    fun: Function, bounds: np.ndarray, budget: int, seed: int, noisy: bool, **options: Any
) -> np.ndarray | None:
    """With the defaults. Unlike the peers, it is not told whether the problem is noisy."""
    whole = getattr(fun, "integers", ())
    variables = [(pb.Integer if j in whole else pb.Real)(*ends) for j, ends in enumerate(bounds)]
    result = pb.minimize(fun, variables, budget, seed=seed, **options)
    return result.x if result.feasible else None


without_subspace = partial(ours, method=Tuning(latent_dim=0))


def shuffled(fun: Function, bounds: np.ndarray, budget: int, seed: int, noisy: bool) -> None:
    """The variables are listed in a random order, which says nothing about them."""
    order = np.random.default_rng([seed, 2]).permutation(len(bounds))
    ours(lambda x: fun(x[np.argsort(order)]), bounds[order], budget, seed, noisy)


def four_workers(fun: Function, bounds: np.ndarray, budget: int, seed: int, noisy: bool) -> None:
    """Simulations of equal length on four workers: three are pending at every proposal."""
    first = fun(bounds.mean(axis=1))  # the centre, which the study would have started with
    names = [f"y{column}" for column in range(len(first))]
    problem = pb.Problem(
        {f"x{column}": tuple(pair) for column, pair in enumerate(bounds.tolist())},
        minimize=names[0],
        constraints=[f"{name} <= 0" for name in names[1:]],
    )
    study = pb.Study(problem, seed=seed)
    running = deque(study.ask_batch(4))
    while running:
        trial = running.popleft()
        outputs = fun(np.array([*trial.params.values()])) if trial.id else first
        study.tell(trial, dict(zip(names, outputs, strict=True)))
        if trial.id + 4 < budget:
            running.append(study.ask())


class Contender(NamedTuple):
    label: str
    optimiser: Optimiser
    seeds: int
    problems: Collection[str] = tuple(PROBLEMS)


CONTENDERS = {
    "plus": Contender('"ppls+"', ours, 10),
    "plus_without_subspace": Contender("without PPLS", without_subspace, 10),
    "plus_shuffled": Contender("shuffled", shuffled, 10, ["stepped_beam30", "profile120"]),
    "plus_four_workers": Contender("4 workers", four_workers, 10),
    "botorch": Contender("BoTorch", peers.botorch_log_ei, 3),
    "optuna": Contender("Optuna", peers.optuna_gp, 3),
    "egobox": Contender("egobox", peers.egobox_kpls, 3),
    "cobyqa": Contender("COBYQA", partial(peers.scipy_local, "COBYQA"), 5),
    "cobyla": Contender("COBYLA", partial(peers.scipy_local, "COBYLA"), 5),
    "ppls": Contender('"ppls"', partial(ours, method="ppls"), 3),
    "pls": Contender('"pls"', partial(ours, method="pls"), 3),
    "random": Contender("random", peers.random_search, 10),
}
