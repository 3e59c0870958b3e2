"""One run of one method on one example."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from benchmarks.paper.examples import EXAMPLES
from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.initial import PlackettBurman
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.methods import Method, Proposal, build
from pplsbo_ppl.search.settings import PPLS, Settings

Record = dict[str, Any]


class RandomSearch:
    def propose(
        self, data: Observations, region: Region, state: State, key: int, budget: float = np.inf
    ) -> Proposal:
        return Proposal(np.random.default_rng(key).random(region.dim))


@dataclass(frozen=True)
class Case:
    """All that decides the sequence of designs. A longer run of a case holds every shorter one."""

    example: str
    method: str  # one of the package's, or "random"
    seed: int
    latent_dim: int | None = None
    acquisition: str = "ei"
    inference: str | None = None  # None is the default, "em"
    prior_rows: int | None = None  # of "ppls"; None is its default

    def start(self) -> np.ndarray:
        example, rng = EXAMPLES[self.example], np.random.default_rng(self.seed)
        return PlackettBurman(example.extra_points).generate(example.dim, rng)

    def build(self) -> Method:
        if self.method == "random":
            return RandomSearch()
        latent_dim, inference = self.latent_dim or "auto", self.inference or "em"
        method = self.method if self.prior_rows is None else PPLS(prior_rows=self.prior_rows)
        return build(Settings(method, latent_dim, self.acquisition, inference))

    def key(self, evaluations: int) -> int:
        return 1000 * self.seed + evaluations

    def steps(self) -> Iterator[tuple[Observations, State]]:
        """What the method is given at each iteration, without end."""
        example, method = EXAMPLES[self.example], self.build()
        data, region = example.observations(self.start()), Region.cube(example.dim)
        state: State = {}
        while True:
            yield data, state
            proposal = method.propose(data, region, state, self.key(len(data.designs)))
            designs = np.vstack([data.designs, proposal.design])
            data, state = example.observations(designs, data.outputs), proposal.state


@dataclass(frozen=True)
class Run:
    """A case, and how far an experiment needs it to go."""

    case: Case
    budget: int  # evaluations, the start included
    target: float = -np.inf  # it may stop at the first feasible objective below this

    def is_over(self, evaluations: int, best: float) -> bool:
        return evaluations >= self.budget or best < self.target

    def is_answered_by(self, record: Record) -> bool:
        return self.is_over(record["evaluations"], self.curve(record)[-1])

    def curve(self, record: Record) -> np.ndarray:
        """The best feasible objective after each evaluation; infinite until there is one."""
        values = np.full(self.budget, np.inf)
        for evaluation, value in record["best"]:
            values[evaluation - 1 :] = value
        return values


def perform(*runs: Run) -> Record:
    """Take one case as far as all of its runs need.

    In the record, `best` lists [evaluation, objective] wherever the incumbent changed.
    """
    (case,) = {run.case for run in runs}
    began = time.process_time()
    for data, _ in case.steps():
        values = np.where(data.feasible, data.outputs[:, 0], np.inf)
        if all(run.is_over(len(values), values.min()) for run in runs):
            break
    before = np.minimum.accumulate(np.append(np.inf, values[:-1]))
    return {
        "case": {name: value for name, value in asdict(case).items() if value is not None},
        "start": len(case.start()),
        "evaluations": len(values),
        "best": [[int(i) + 1, round(values[i], 6)] for i in np.flatnonzero(values < before)],
        "design": data.designs[values.argmin()].round(6).tolist(),
        "outputs": data.outputs[values.argmin()].round(4).tolist(),
        "cpu_seconds": round(time.process_time() - began, 1),
    }
