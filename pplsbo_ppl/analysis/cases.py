"""What a study's models say of its cases."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.observations import MOST_MODELS, Observations, Status
from pplsbo_ppl.quantities.cases import ByCase, CouplingByCase, DesignTable
from pplsbo_ppl.quantities.interpolated import Interpolated
from pplsbo_ppl.quantities.screening import shortened, with_quantities
from pplsbo_ppl.surrogate.classifier import Classifier, failures_of

CASE_WITHOUT_RESULT = "Some case has no result yet. Run or add more simulations first."


class _ByCaseForReaders(ByCase):
    """Outputs by case, with the rest of `ForReaders`."""

    joint: Any
    designs: Observations

    @cached_property
    def coupling(self) -> CouplingByCase:
        return CouplingByCase(self.joint.coupling, self)

    @cached_property
    def failures(self) -> Classifier | None:
        return failures_of(self.designs)


def of_designs(
    simulations: Snapshot, level: int | None, every_output: bool
) -> tuple[_ByCaseForReaders, Observations]:
    """See `Snapshot.modelled`. Only the designs that are confirmed in every case are feasible."""
    table = DesignTable(simulations.data.up_to(level))
    if not len(table.roughly.results):
        raise Unavailable(CASE_WITHOUT_RESULT)
    rough = shortened(table.roughly) if table.is_long and not every_output else table.roughly
    data, unfitted = table.simulations_for(rough), replace(simulations, state={})
    is_many = len(data.goals.outputs) > MOST_MODELS
    joint: Any = Interpolated(data, unfitted.fit) if is_many else unfitted.fit(data)
    posterior = _ByCaseForReaders(joint, data, rough.goals.outputs)
    rows = table.estimated(rough, {data.target: posterior})
    feasible = rows.feasible & table.is_whole
    rows = replace(rows, ids=table.last_ids, firsts=table.ids, feasible=feasible)
    posterior.designs = rows = rows.take(np.argsort(rows.ids))
    return posterior, rows


def as_simulated(snapshot: Snapshot) -> Snapshot:
    """Return the snapshot of the simulations themselves, with the outputs that are analysed."""
    simulations = snapshot.simulations
    if simulations is None:
        return snapshot
    if not simulations.problem.uncertainty:  # the search's last fit was to the designs
        simulations = replace(simulations, state={})
    return simulations.shortened()


def shared_by_the_cases(simulations: Snapshot) -> Snapshot:
    """Keep the outputs that every result has. If there is none, keep the results that have the
    commonest output, and the outputs that those share."""
    data = simulations.data
    lacks = np.isnan(data.outputs) & (data.status == Status.COMPLETE)[:, None]
    if not lacks.any():
        return simulations
    rows = ~lacks[:, lacks.sum(axis=0).argmin()]
    shared = np.flatnonzero(~lacks[rows].any(axis=0))
    return replace(simulations, data=with_quantities(data.take(rows), shared), state={})
