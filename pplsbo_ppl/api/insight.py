"""The methods of a `Study` that ask its models, and change nothing."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.api.best import is_noisy, pick_best, pick_front
from pplsbo_ppl.api.calibration import Calibrating
from pplsbo_ppl.api.options import refuse_unknown
from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.store.judgement import flattened
from pplsbo_ppl.store.store import Store
from pplsbo_ppl.store.trial import Trial

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from pplsbo_ppl.analysis.decisions.headroom import Headroom
    from pplsbo_ppl.report.diagnostics import Diagnostics
    from pplsbo_ppl.report.robustness import Robustness
    from pplsbo_ppl.subspace.settings import EM, NUTS, SVI


class Insight(Calibrating):
    _store: Store
    _proposer: Proposer
    _noisy: bool | None

    def predict(self, designs: Any) -> pd.DataFrame:
        """Return the outputs that a model expects at `designs`, with their uncertainty."""
        from pplsbo_ppl.analysis.predict import predict

        with MODELS:
            return predict(self._for_models(), designs)

    def sample(self, designs: Any, draws: int = 200, *, seed: int | None = None) -> xr.Dataset:
        """Return draws of each noise-free output, jointly over `designs`, with the dimensions
        (draw, design).

        One `seed` gives one set of draws; None takes the study's.
        """
        from pplsbo_ppl.analysis.predict import sample

        with MODELS:
            return sample(self._for_models(), designs, draws, seed)

    def diagnostics(self, design: Any = None) -> Diagnostics:
        """Return what limits the design, what may still be gained, which variables matter, and how
        far the model can be trusted.

        Limits are priced at `design`: by default the best, or the knee of a front.
        """
        from pplsbo_ppl.analysis.decisions.questions import Questions
        from pplsbo_ppl.report.collecting import diagnose

        with MODELS:
            return diagnose(Questions(self._snapshot(design=design), design))

    def to_arviz(
        self,
        model: str = "ppls",
        *,
        inference: str | EM | SVI | NUTS | None = None,
        latent_dim: int | str | None = None,
        outputs: str | Sequence[str] | None = None,
        **unknown: Any,
    ) -> Any:
        """Return a Bayesian fit to the complete trials, for ArviZ: "ppls" for the subspace,
        "surrogate" for the model that searches, "gp" for a plain GP, or "calibration" for the
        posterior of a calibration's parameters.

        `outputs` chooses some by name.
        """
        from pplsbo_ppl.analysis.inference_data.study import study_to_arviz

        refuse_unknown(unknown, self.to_arviz)
        if isinstance(model, str) and model == "calibration":
            if latent_dim is not None or outputs is not None:
                raise ValueError('Leave out latent_dim and outputs for the model "calibration".')
            return self._calibration_to_arviz(inference)
        with MODELS:
            snapshot = self._snapshot(fit=False, thorough=True)
            if snapshot.simulations:
                snapshot = snapshot.simulations.shortened(thorough=True)
            return study_to_arviz(snapshot, model, inference, latent_dim, outputs)

    def robustness(
        self, tolerances: Any, design: Any = None, *, probability: float = 0.95
    ) -> Robustness:
        """Return the chance that `design`, by default the best, keeps its limits when it is made
        with errors, and the best design that does so with `probability`.

        `tolerances` gives each variable's largest error either way, as in {"t": 0.05, "h": "2%"}.
        """
        from pplsbo_ppl.analysis.decisions.questions import Questions
        from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
        from pplsbo_ppl.report.robustness import find_robustness

        if design is None:
            self._require_answer()
        read = Tolerances.read(self._store.problem.designed, tolerances)
        with MODELS:
            snapshot = self._snapshot(thorough=True, design=design)
            return find_robustness(Questions(snapshot), read, design, probability)

    def report(self, path: str | os.PathLike[str] | None = None, *, tolerances: Any = None) -> Path:
        """Write a self-contained HTML page: by default report.html, in the study's folder.

        `tolerances` are as for `robustness`. Without them, the page assumes small ones.
        """
        from pplsbo_ppl.report.page import write_report

        path = path or (self._store.folder or Path()) / "report.html"
        with MODELS:
            return write_report(self._snapshot(), path, tolerances)

    def _headroom(self, margin: float = math.inf) -> Headroom | None:
        """Return the gain that may remain; None without a feasible design or enough trials.

        It is also None if the trials alone leave more than `margin` open, which spares a fit.
        """
        from pplsbo_ppl.analysis.decisions.headroom import find_headroom, not_ruled_out
        from pplsbo_ppl.analysis.decisions.questions import Questions

        with MODELS, suppress(Unavailable):
            questions = Questions(self._snapshot())
            if not_ruled_out(questions) <= margin:
                return find_headroom(questions)
        return None

    def _repr_html_(self) -> str:
        from pplsbo_ppl.report.page import study_html

        return study_html(self._snapshot(fit=False))

    def _best(self, fit: bool) -> Trial | None:
        """Return the best trial, if there is one. Without `fit`, this never loads JAX."""
        return pick_best(self._proposer, self._noisy, fit)

    def _question(self) -> str:
        """Return what the user must settle before there is a best or a front; "" if nothing."""
        with self._store.reading():
            return self._store.entries.question

    def _require_answer(self) -> None:
        if question := self._question():
            raise ValueError(question)

    def _front(self, fit: bool = True) -> list[Trial]:
        """Return the front, which is empty with one objective. A `fit` may load JAX."""
        return pick_front(self._proposer, self._noisy, fit)

    def _least_violating(self) -> list[Trial]:
        """Return the one trial that breaks the limits least, if any is within the bounds."""
        with self._store.reading():
            entries = self._store.entries
            data = entries.observations()
            if data.problem.has_contexts:
                data = Snapshot(data.problem, (), None, data).by_design().data
            least = data.least_violating
            return [] if least is None else [entries.judged(least).snapshot()]

    def _for_models(self) -> Snapshot:
        """Take only what a prediction needs, since copying every trial takes long."""
        with self._store.reading() as connection:
            return self._proposer.snapshot(connection)

    def _snapshot(self, fit: bool = True, thorough: bool = False, design: Any = None) -> Snapshot:
        best, front = self._best(fit), self._front(fit)
        with self._store.reading() as connection:
            snapshot, index = self._proposer.snapshot(connection), self._store.entries
            penalties, question = index.penalties.note, index.question
            entries, noisy = list(index), is_noisy(index, self._noisy)
            has_contexts = snapshot.problem.has_contexts
            designs: tuple[Trial, ...] = ()
            if has_contexts:
                designs = tuple(index.designs.flat_trial(number) for number in range(len(index)))
        snapshot = replace(
            snapshot,
            trials=tuple(flattened(entry.snapshot(), entry.problem) for entry in entries),
            title=self._store.folder.name if self._store.folder else "Study",
            noisy=noisy,
            penalties=penalties,
            question=question,
        )
        if has_contexts:
            snapshot = replace(snapshot.by_design(), trials=designs)

        def flat(trial: Trial) -> Trial:
            if has_contexts and not self._store.problem.uncertainty:
                return replace(designs[trial.id], diagnostics=trial.diagnostics)
            return flattened(trial, snapshot.problem)

        snapshot = snapshot.shortened(thorough, design)
        return replace(snapshot, best=best and flat(best), front=tuple(map(flat, front)))
