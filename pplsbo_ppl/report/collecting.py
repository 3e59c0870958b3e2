"""Every diagnostic of a study or a table is computed here, in order, and given its verdicts.

A new one is a step of `_Collector`, a figure in `plots/catalogue.py`, and a part of a template.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis import progress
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
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.verdicts import decisions, models, search
from pplsbo_ppl.report.wording import Verdict, failure, units_of
from pplsbo_ppl.store.trial import Trial

SUBSPACE_TABLES = ("explained", "dimensions", "loadings", "importance", "scores", "turning")
SURROGATE_TABLES = ("leave_one_out", "calibration")


def diagnose(questions: Questions) -> Diagnostics:
    snapshot = questions.snapshot
    parts = _Collector.of_search(snapshot)
    if snapshot.problem.levels:
        parts.add_levels(snapshot)
    parts.add_noise()
    modelled = parts.data.take(np.isin(parts.data.ids, snapshot.data.thinned().ids))
    parts.add_structure(modelled, snapshot.seed, lambda: questions.quantities)
    if snapshot.best is not None and "placement" in parts.tables:
        parts.verdicts += search.on_bounds(parts.tables["placement"], parts.structure)
    if (check := parts.attempt(SURROGATE_TABLES, check_surrogate, snapshot)) is not None:
        parts.verdicts += models.on_surrogate(check.calibration)
    with one_thread(len(modelled)):
        parts.add_decisions(questions)
    parts.add_progress(snapshot)
    return parts.finish()


def diagnose_search(snapshot: Snapshot) -> Diagnostics:
    """Compute the diagnostics that need no model."""
    parts = _Collector.of_search(snapshot)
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
        self.data = data
        self.trial: Trial | None = None
        self.structure: Structure | None = None
        self.tables: dict[str, pd.DataFrame] = {}
        self.missing: dict[str, str] = {}
        self.needless: dict[str, str] = {}
        self.verdicts: list[Verdict] = []
        self.units: dict[str, str] = {}

    def attempt(self, names: Sequence[str], compute: Callable[..., Any], *arguments: Any) -> Any:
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
            detail = f"There is no {', '.join(names)}. {why}"
            self.verdicts.append(Verdict("fault", "warning", "A check could not be made", detail))
            return None
        for name in names:
            self.tables[name] = part if isinstance(part, pd.DataFrame) else getattr(part, name)
        return part

    @classmethod
    def of_search(cls, snapshot: Snapshot) -> "_Collector":
        parts = cls(snapshot.data.results)
        parts.units = units_of(snapshot.problem)
        trial = parts.trial = progress.featured_trial(snapshot)
        parts.attempt(["convergence"], progress.convergence, snapshot)
        parts.attempt(["placement"], progress.placement, snapshot, trial)
        margins = parts.attempt(["margins"], progress.margins, snapshot, trial)
        parts.verdicts += [*search.on_trials(snapshot), *search.on_noise(snapshot)]
        parts.verdicts += decisions.on_baseline(snapshot)
        if snapshot.best is not None and margins is not None:
            parts.verdicts += search.on_margins(margins)
        parts.attempt(["front"], progress.front, snapshot)
        parts.attempt(["hypervolume"], progress.hypervolume, snapshot)
        along = parts.attempt(["along_front"], progress.along_front, snapshot)
        if along is not None:
            parts.verdicts += decisions.on_along_front(along)
        return parts

    def add_progress(self, snapshot: Snapshot) -> None:
        """Judge the progress by the trials alone. Advise only if there is no headroom to go by."""
        if not any(trial.origin == "search" for trial in snapshot.trials[-5:]):
            return
        if "hypervolume" in self.tables:
            self.verdicts += decisions.on_hypervolume(self.tables["hypervolume"])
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
            self.units |= {
                text: unit for text in bounds if (unit := self.units.get(text.rsplit(" ", 2)[0]))
            }
            self.verdicts += decisions.on_prices(prices, snapshot.problem, self.units)
        self.attempt(["freedom"], find_freedom, questions, ranked, slight)
        self.attempt(["curves"], find_curves, questions, ranked)
        if found := self.attempt(["estimated_front", "trade_offs"], find_trade_offs, questions):
            rates = found.trade_offs
            self.verdicts += decisions.on_trade_offs(rates, self.tables["front"], self.units)

    def _ranked(self, snapshot: Snapshot) -> list[str]:
        """The variables, by their shares in the objective and in the limits that are active."""
        names = list(snapshot.problem.region.columns)
        if (table := self.tables.get("importance")) is None:
            return names
        margins = self.tables.get("margins", pd.DataFrame(columns=["output", "status"]))
        binding = [snapshot.problem.objective, *margins["output"][margins["status"] != "slack"]]
        shares = table[table["output"].isin(binding)].groupby("variable")["share"].max()
        return sorted(names, key=lambda name: -shares.get(name, 0))

    def add_levels(self, snapshot: Snapshot) -> None:
        self.attempt(["spending"], spending, snapshot)
        if found := self.attempt(["levels", "agreement"], compare_levels, snapshot):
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
        )
