"""The default method, which hands each kind of problem to its search."""

from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities.screening import screened
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.plus.cases import CaseSearch
from pplsbo_ppl.search.plus.search import Search
from pplsbo_ppl.search.settings import Settings


@dataclass(frozen=True)
class PPLSPlus:
    settings: Settings

    def propose(
        self, data: Observations, region: Region, state: State, key: int, budget: float = np.inf
    ) -> Proposal:
        problem, settings = data.problem, self.settings
        with one_thread(len(data)):
            if problem.observed:
                from pplsbo_ppl.search.plus import calibration

                return calibration.propose(data, region, state, key, budget)
            if problem.uncertainty:
                from pplsbo_ppl.search.plus import uncertain

                return uncertain.propose(settings, data, region, state, key, budget)
            if problem.cases:
                return CaseSearch(settings, data, state, key, budget).proposal(region)
            return Search(settings, screened(data), state, key, budget).proposal(region)
