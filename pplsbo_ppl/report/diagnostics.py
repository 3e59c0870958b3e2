"""Every diagnostic of a study or a table, as data, with its plot and its verdicts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis import progress
from pplsbo_ppl.analysis.calibration import check_surrogate
from pplsbo_ppl.analysis.levels import compare_levels, spending
from pplsbo_ppl.analysis.rows import find_outliers, measure_noise
from pplsbo_ppl.analysis.sample import Sample, sample_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import Structure, find_structure
from pplsbo_ppl.errors import Needless, Unavailable, suggest
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.verdicts import models, search
from pplsbo_ppl.report.verdicts.levels import on_levels
from pplsbo_ppl.report.wording import Verdict, failure
from pplsbo_ppl.store.trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pplsbo_ppl.analysis.emulator import Emulator

SUBSPACE_TABLES = ("explained", "dimensions", "loadings", "importance", "scores", "turning")
SURROGATE_TABLES = ("leave_one_out", "calibration")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """`diagnostics[name]` is a DataFrame, and `diagnostics.plot(name)` its figure."""

    verdicts: tuple[Verdict, ...]  # warnings first
    latent_dim: int  # how many directions predict the outputs; 0 when none was found
    tables: Mapping[str, pd.DataFrame]
    missing: Mapping[str, str]  # why each of the other tables could not be computed
    _sample: Sample
    _trial: Trial | None  # the best, or else the nearest to feasible
    _needless: Mapping[str, str]  # why each of the tables that have nothing to say is absent

    def __getitem__(self, name: str) -> pd.DataFrame:
        if reason := self.missing.get(name) or self._needless.get(name):
            raise Unavailable(reason)
        if name not in self.tables:
            known = [*self.tables, *self.missing]
            raise ValueError(f"There is no diagnostic {name!r}. {suggest(name, known)}")
        return self.tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def plot(self, name: str, outputs: str | Sequence[str] | None = None) -> Figure:
        """A new figure. Of many outputs six are drawn, unless `outputs` names them."""
        from pplsbo_ppl.report.plots import catalogue, style  # loads Matplotlib

        table, sample = self["scores" if name == "trend" else name], self._sample
        known = self._ranked(table.get("output", []))
        chosen = [outputs] if isinstance(outputs, str) else list(outputs or ())
        for output in chosen if known else ():
            if output not in known:
                raise ValueError(f"{name!r} has no output {output!r}. {suggest(output, known)}")
        limits = zip(sample.lower, sample.upper, strict=True)
        scene = style.Scene(
            tables=self.tables,
            outputs=chosen or known[: style.MOST_OUTPUTS],
            limits=dict(zip(sample.output_names, limits, strict=True)),
            latent_dim=self.latent_dim,
            best=self._trial.id if self._trial and self._trial.feasible else None,
        )
        return catalogue.draw(name, scene)

    def _ranked(self, outputs: Iterable[str]) -> list[str]:
        """The objective, and then the outputs whose limits are tightest."""
        names, present = self._sample.output_names, dict.fromkeys(outputs)
        tight = self.tables["margins"]["output"] if "margins" in self.tables else ()
        return [
            name for name in dict.fromkeys([names[0], *tight, *names, *present]) if name in present
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.verdicts))

    def _repr_html_(self) -> str:
        return render("diagnostics.html", diagnostics=self)


class _Collector:
    """Gathers the parts, so that one that cannot be computed does not cost the others."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.trial: Trial | None = None
        self.structure: Structure | None = None
        self.tables: dict[str, pd.DataFrame] = {}
        self.missing: dict[str, str] = {}
        self.needless: dict[str, str] = {}
        self.verdicts: list[Verdict] = []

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

    def add_search(self, snapshot: Snapshot) -> None:
        sample = self.sample
        self.trial = trial = progress.featured_trial(snapshot, sample)
        convergence = self.attempt(["convergence"], progress.convergence, snapshot, sample)
        self.attempt(["placement"], progress.placement, snapshot, trial)
        margins = self.attempt(["margins"], progress.margins, snapshot, sample, trial)
        self.verdicts += [*search.on_trials(snapshot, sample), *search.on_noise(snapshot)]
        searching = any(trial.origin == "search" for trial in snapshot.trials[-5:])
        if convergence is not None and searching:
            self.verdicts += search.on_convergence(convergence, snapshot.problem.objective)
        if snapshot.best is not None and margins is not None:
            self.verdicts += search.on_margins(margins)

    def add_levels(self, snapshot: Snapshot) -> None:
        self.attempt(["spending"], spending, snapshot)
        if found := self.attempt(["levels", "agreement"], compare_levels, snapshot):
            self.verdicts += on_levels(found.levels, found.agreement)

    def drop_outliers(self) -> None:
        if (outliers := self.attempt(["outliers"], find_outliers, self.sample)) is not None:
            self.verdicts += models.on_outliers(outliers)
            self.sample = self.sample.take(~np.isin(self.sample.ids, outliers["id"]))

    def add_noise(self) -> None:
        if (noise := self.attempt(["noise"], measure_noise, self.sample)) is not None:
            self.verdicts += models.on_replicates(noise)

    def add_structure(
        self, sample: Sample, seed: int, emulate: Callable[[], Emulator] | None = None
    ) -> None:
        faults = len(self.verdicts)
        self.structure = found = self.attempt(
            SUBSPACE_TABLES, find_structure, sample, seed, emulate
        )
        if len(self.verdicts) == faults:
            self.verdicts += models.on_rows(self.sample, found)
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
            self.sample,
            self.trial,
            self.needless,
        )


def diagnose(snapshot: Snapshot) -> Diagnostics:
    parts = _Collector(sample_of(snapshot))
    parts.add_search(snapshot)

    @functools.cache
    def emulate() -> Emulator:
        from pplsbo_ppl.analysis.emulator import Emulator  # loads JAX

        return Emulator.of_study(snapshot)

    if snapshot.problem.levels:
        parts.add_levels(snapshot)
    parts.add_noise()
    modelled = parts.sample.take(np.isin(parts.sample.ids, snapshot.history.thinned().ids))
    parts.add_structure(modelled, snapshot.seed, emulate)
    if snapshot.best is not None and "placement" in parts.tables:
        parts.verdicts += search.on_bounds(parts.tables["placement"], parts.structure)
    check = parts.attempt(SURROGATE_TABLES, check_surrogate, snapshot)
    if check is not None:
        parts.verdicts += models.on_surrogate(check.calibration)
    return parts.finish()


def diagnose_search(snapshot: Snapshot) -> Diagnostics:
    """The part that needs no model."""
    parts = _Collector(sample_of(snapshot))
    parts.add_search(snapshot)
    return parts.finish()


def diagnose_table(sample: Sample, seed: int) -> Diagnostics:
    """The part that needs no study: the subspace."""
    parts = _Collector(sample)
    parts.drop_outliers()
    parts.add_noise()
    parts.add_structure(parts.sample, seed)
    return parts.finish()
