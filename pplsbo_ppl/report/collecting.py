"""Every diagnostic of a study or a table is computed here, in order, and given its verdicts.

A new one is a step of `_Collector`, a figure in `plots/catalogue.py`, and a part of a template.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis import estimated, governing, progress
from pplsbo_ppl.analysis.cases import as_simulated, shared_by_the_cases
from pplsbo_ppl.analysis.decisions.freedom import find_curves, find_freedom
from pplsbo_ppl.analysis.decisions.headroom import find_headroom
from pplsbo_ppl.analysis.decisions.prices import find_prices
from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.decisions.trade_offs import find_trade_offs
from pplsbo_ppl.analysis.levels import compare_levels, spending
from pplsbo_ppl.analysis.rows import find_outliers, measure_noise
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import Structure, find_structure
from pplsbo_ppl.analysis.validation import check_surrogate
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.report.calibration import POSTERIOR_TABLES, find_posterior
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.verdicts import cases, decisions, models, reliability, search
from pplsbo_ppl.report.wording import Verdict, failure, plain, units_of
from pplsbo_ppl.store.trial import Trial

SUBSPACE_TABLES = ("explained", "dimensions", "loadings", "importance", "scores", "turning")
SURROGATE_TABLES = ("leave_one_out", "calibration")
RELIABILITY_TABLES = ("blame", "nines")


def diagnose(questions: Questions) -> Diagnostics:
    """Compute every diagnostic. With cases or uncertain inputs, the models are judged by the
    simulations, and the decisions are about the designs."""
    snapshot = questions.snapshot
    if snapshot.problem.observed:
        parts = _Collector.of_calibration(snapshot)
        if found := parts.attempt(POSTERIOR_TABLES, find_posterior, snapshot):
            parts.verdicts += found.verdicts
        return parts.finish()
    simulated = as_simulated(snapshot)
    shared = shared_by_the_cases(simulated)
    parts = _Collector.of_search(snapshot, shared, estimate=True)
    if snapshot.problem.levels:
        parts.add_levels(simulated, shared)
    parts.add_noise()
    modelled = parts.data.take(np.isin(parts.data.ids, shared.data.thinned().ids))
    asked = questions if shared is snapshot else Questions(shared)
    parts.add_structure(modelled, snapshot.seed, lambda: asked.quantities)
    if snapshot.best is not None and "placement" in parts.tables:
        parts.verdicts += search.on_bounds(parts.tables["placement"], parts.structure)
    if (check := parts.attempt(SURROGATE_TABLES, check_surrogate, simulated)) is not None:
        parts.verdicts += models.on_surrogate(check.calibration)
    with one_thread(len(modelled)):
        parts.add_decisions(questions)
        if simulated.problem.cases and not simulated.problem.uncertainty:
            parts.add_estimated_cases(questions)
    parts.add_progress(snapshot)
    return parts.finish()


def diagnose_search(snapshot: Snapshot) -> Diagnostics:
    """Compute the diagnostics that need no model."""
    if snapshot.problem.observed:
        return _Collector.of_calibration(snapshot).finish()
    parts = _Collector.of_search(snapshot, snapshot.simulations or snapshot, estimate=False)
    parts.add_progress(snapshot)
    return parts.finish()


def diagnose_table(data: Observations, seed: int) -> Diagnostics:
    """Compute the diagnostics that need no study: outliers, noise and the subspace."""
    parts = _Collector(data)
    parts.drop_outliers()
    parts.add_noise()
    parts.add_structure(parts.data, seed)
    return parts.finish()


class _Collector:
    """Gathers the parts, so that one that cannot be computed does not cost the others."""

    def __init__(self, data: Observations) -> None:
        self.data = data  # the results that the models are judged by
        self.designs: Observations | None = None  # if those are not the designs
        self.baseline: Trial | None = None
        self.blamed: governing.Blamed = {}
        self.trial: Trial | None = None
        self.structure: Structure | None = None
        self.tables: dict[str, pd.DataFrame] = {}
        self.missing: dict[str, str] = {}
        self.needless: dict[str, str] = {}
        self.verdicts: list[Verdict] = []
        self.units: dict[str, str] = {}

    def attempt(self, names: Sequence[str], compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return what `compute` does and keep its tables, or else note why not and return None."""
        try:
            part = compute(*arguments)
        except Needless as reason:
            self.needless |= dict.fromkeys(names, str(reason))
            return None
        except Unavailable as reason:
            self.missing |= dict.fromkeys(names, str(reason))
            return None
        except Exception as error:
            why = f"Computing it failed with {failure(error)}"
            self.missing |= dict.fromkeys(names, why)
            detail = f"There is no {', '.join(names)}. {why}" if names else why
            self.verdicts.append(Verdict("fault", "warning", "A check could not be made", detail))
            return None
        for name in names:
            self.tables[name] = part if isinstance(part, pd.DataFrame) else getattr(part, name)
        return part

    @classmethod
    def of_search(cls, snapshot: Snapshot, simulated: Snapshot, estimate: bool) -> "_Collector":
        """Collect what the trials say. To `estimate` allows a fit, under uncertain inputs."""
        parts = cls(simulated.data.results)
        parts.designs, parts.trial = snapshot.data.results, progress.featured_trial(snapshot)
        parts.units = units_of(simulated.problem) | units_of(snapshot.problem)
        parts.verdicts += search.on_trials(snapshot)
        if simulated.problem.uncertainty:
            parts.add_estimated_design(snapshot, estimate)
        else:
            parts.add_simulated_design(snapshot)
        parts.attempt(["front"], progress.front, snapshot)
        along = parts.attempt(["along_front"], progress.along_front, snapshot)
        if along is not None:
            if simulated.problem.uncertainty:  # its rule for an active limit is not for chances
                along = parts.tables["along_front"] = along[along["kind"] == "variable"]
            parts.verdicts += decisions.on_along_front(along)
        if simulated.problem.cases:
            parts.add_cases(snapshot)
        return parts

    @classmethod
    def of_calibration(cls, snapshot: Snapshot) -> "_Collector":
        parts, problem = cls(snapshot.data.results), snapshot.problem
        assert problem.observed
        parts.trial, parts.units = snapshot.best, units_of(problem)
        for name in problem.observed.measured:
            if unit := plain(problem.unit(name), 24):
                parts.units |= {name: unit, f"{name}_sd": unit}
        parts.verdicts += search.on_trials(snapshot)
        if snapshot.best is not None:
            parts.attempt(["placement"], progress.placement, snapshot, snapshot.best)
        why = "A calibration has no design to advise on. See the diagnostic 'parameters'."
        parts.needless |= dict.fromkeys(["headroom", "prices", "freedom", "curves", "margins"], why)
        return parts

    def add_simulated_design(self, snapshot: Snapshot) -> None:
        self.attempt(["convergence"], progress.convergence, snapshot)
        self.attempt(["placement"], progress.placement, snapshot, self.trial)
        margins = self.attempt(["margins"], progress.margins, snapshot, self.trial)
        self.attempt(["hypervolume"], progress.hypervolume, snapshot)
        self.verdicts += [*search.on_noise(snapshot), *decisions.on_baseline(snapshot)]
        if snapshot.best is not None and margins is not None:
            self.verdicts += search.on_margins(margins)
        if snapshot.baseline and snapshot.baseline._is_whole:
            self.baseline = snapshot.baseline
        if snapshot.simulations:
            self.verdicts += cases.on_confirmation(snapshot)
            if self.trial is None:
                self.missing["placement"] = "No design can be judged until it has had every case."

    def add_estimated_design(self, snapshot: Snapshot, estimate: bool) -> None:
        why = "With uncertain inputs, no simulation gives the objective of a design."
        self.needless |= dict.fromkeys(["convergence", "hypervolume"], why)
        found = None
        if estimate and not snapshot.question:
            found = self.attempt(RELIABILITY_TABLES, estimated.assess, snapshot, self.trial)
        if found is not None:
            self.trial, self.baseline, self.blamed = found.trial, found.baseline, found.cases
        if self.trial is None:
            why = "No reliable design is on record. A report estimates one afresh."
            why = self.missing.get("blame", why)
            self.missing |= dict.fromkeys(["placement", "margins", "estimates"], why)
            return
        self.attempt(["placement"], progress.placement, snapshot, self.trial)
        self.attempt(["estimates"], estimated.estimates_of, snapshot, self.trial)
        margins = self.attempt(["margins"], estimated.estimated_margins, snapshot, self.trial)
        if self.trial.feasible:
            self.verdicts += reliability.on_intervals(snapshot, self.trial, margins)
        else:
            self.verdicts += reliability.on_no_answer(margins)
        if found is not None:
            self.verdicts += reliability.on_blame(found.blame)
            self.verdicts += reliability.on_nines(found.nines, snapshot, self.trial, self.units)
            self.verdicts += reliability.on_failing(found.failing)
            for name in RELIABILITY_TABLES:
                if self.tables[name].empty:
                    del self.tables[name]
                    self.needless[name] = "No limit on a probability is near to being broken."

    def add_cases(self, snapshot: Snapshot) -> None:
        counts = self.attempt(["cases"], governing.count_by_case, snapshot)
        self.attempt(["by_case"], governing.outputs_by_case, snapshot, self.trial)
        given = snapshot, self.trial, self.tables.get("margins"), self.blamed
        found = self.attempt(["deciding"], governing.find_deciding, *given)
        if found is not None and counts is not None:
            self.verdicts += cases.on_deciding(found, counts)

    def add_estimated_cases(self, questions: Questions) -> None:
        """Add what the surrogate says of the cases that a design has not had."""
        snapshot, tables = questions.snapshot, self.tables

        def with_worst() -> pd.DataFrame:
            rows = questions.results
            if rows.goals.outputs != snapshot.problem.outputs:
                rows = snapshot.modelled(every_output=True)[1].results
            return tables["cases"].assign(worst=governing.times_worst(snapshot, rows))

        def with_estimates() -> pd.DataFrame:
            return governing.with_estimates(tables["convergence"], questions.results)

        if "cases" in tables and (found := self.attempt([], with_worst)) is not None:
            tables["cases"] = found
            self.verdicts += cases.on_idle_cases(found)
        if "convergence" in tables and (found := self.attempt([], with_estimates)) is not None:
            tables["convergence"] = found
            self.verdicts += cases.on_estimates(found, snapshot, self.units)

    def add_progress(self, snapshot: Snapshot) -> None:
        """Judge the progress by the trials alone. Advise only if there is no headroom to go by."""
        if not any(trial.origin == "search" for trial in snapshot.trials[-5:]):
            return
        if "hypervolume" in self.tables:
            # With cases, the front stands still while better designs wait to be confirmed.
            notes = (t.diagnostics for t in snapshot.trials[::-1] if t.origin == "search")
            is_waiting = next(notes).get("unconfirmed", False)
            self.verdicts += decisions.on_hypervolume(self.tables["hypervolume"], is_waiting)
        elif "convergence" in self.tables:
            table, advise = self.tables["convergence"], "headroom" not in self.tables
            self.verdicts += search.on_convergence(table, snapshot, advise)

    def add_decisions(self, questions: Questions) -> None:
        snapshot = questions.snapshot
        ranked, slight = self._ranked(snapshot), progress.slight_gain(snapshot)
        left = self.attempt(["headroom"], lambda: pd.DataFrame([find_headroom(questions)]))
        if left is not None:
            self.verdicts += decisions.on_headroom(left, snapshot, slight, self.units)
        if (prices := self.attempt(["prices"], find_prices, questions)) is not None:
            bounds = prices.loc[prices["kind"] == "bound", "constraint"]
            for text in bounds:  # such as "web >= 2", which has the unit of its variable
                if unit := self.units.get(text.rsplit(" ", 2)[0]):
                    self.units[text] = unit
            self.verdicts += decisions.on_prices(prices, snapshot.problem, self.units)
        self.attempt(["freedom"], find_freedom, questions, ranked, slight)
        self.attempt(["curves"], find_curves, questions, ranked)
        if found := self.attempt(["estimated_front", "trade_offs"], find_trade_offs, questions):
            rates = found.trade_offs
            self.verdicts += decisions.on_trade_offs(rates, self.tables["front"], self.units)

    def _ranked(self, snapshot: Snapshot) -> list[str]:
        """Sort the variables by their shares in the objective and in the limits that are active."""
        names = list(snapshot.problem.region.columns)
        if (table := self.tables.get("importance")) is None:
            return names
        margins = self.tables.get("margins", pd.DataFrame(columns=["output", "status"]))
        binding = [snapshot.problem.objective, *margins["output"][margins["status"] != "slack"]]
        if snapshot.simulations:  # its outputs have other names, so they all count
            binding = table["output"]
        shares = table[table["output"].isin(binding)].groupby("variable")["share"].max()
        return sorted(names, key=lambda name: -shares.get(name, 0))

    def add_levels(self, simulated: Snapshot, shared: Snapshot) -> None:
        self.attempt(["spending"], spending, simulated)
        if found := self.attempt(["levels", "agreement"], compare_levels, shared):
            self.verdicts += models.on_levels(found.levels, found.agreement)

    def drop_outliers(self) -> None:
        if (outliers := self.attempt(["outliers"], find_outliers, self.data)) is not None:
            self.verdicts += models.on_outliers(outliers)
            self.data = self.data.take(~np.isin(self.data.ids, outliers["id"]))

    def add_noise(self) -> None:
        if (noise := self.attempt(["noise"], measure_noise, self.data)) is not None:
            self.verdicts += models.on_replicates(noise)

    def add_structure(
        self, data: Observations, seed: int, emulate: Callable[[], Any] | None = None
    ) -> None:
        faults = len(self.verdicts)
        self.structure = found = self.attempt(SUBSPACE_TABLES, find_structure, data, seed, emulate)
        if len(self.verdicts) == faults:
            self.verdicts += models.on_rows(self.data, found)
        if found is not None:
            self.verdicts += models.on_structure(found, self.tables.get("noise"))
            self.verdicts += models.on_importance(found)

    def finish(self) -> Diagnostics:
        verdicts = sorted(self.verdicts, key=lambda v: ("warning", "good", "note").index(v.level))
        latent_dim = self.structure.latent_dim if self.structure else 0
        return Diagnostics(
            tuple(verdicts),
            latent_dim,
            self.tables,
            self.missing,
            self.data,
            self.trial,
            self.needless,
            self.units,
            self.data if self.designs is None else self.designs,
            self.baseline,
        )
