"""A problem, its trials, and the search for the next one."""

from __future__ import annotations

import os
import secrets
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.api.best import is_noisy
from pplsbo_ppl.api.contexts import in_every_case
from pplsbo_ppl.api.insight import Insight
from pplsbo_ppl.api.ledger import StudyLedger
from pplsbo_ppl.api.options import (
    check_contexts,
    check_objectives,
    read_folder,
    read_stale,
    refuse_unknown,
)
from pplsbo_ppl.api.planned import enqueue
from pplsbo_ppl.api.proposer import MODELS, Proposer
from pplsbo_ppl.api.staleness import review
from pplsbo_ppl.api.start import check_own, init_data, read_init, region_of
from pplsbo_ppl.problem.checks import true_or_false, whole_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.run import loop
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.search.settings import EI, PPLS, UCB, Settings
from pplsbo_ppl.store.listing import listing
from pplsbo_ppl.store.outputs import read_outputs, storable
from pplsbo_ppl.store.store import Store, stored_records
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.surrogate.settings import absence, absent_choice, choice_data

if TYPE_CHECKING:
    import pandas as pd

    from pplsbo_ppl.run.evaluator import Simulator
    from pplsbo_ppl.run.outcome import Stop
    from pplsbo_ppl.subspace.settings import EM, SVI


class Study(Insight):
    """Proposes designs and keeps their results. Threads and processes may share one.

    Args:
        problem: what to optimise. A stored study follows changes to it, and keeps its trials.
        path: a folder to keep the study in, and to resume it from. None keeps it in memory.
        seed: one seed gives one run. None takes the stored seed, or draws one and stores it.
        method: "ppls+", or the paper's "ppls", "pls", "pca" or "bo".
        latent_dim: the number of latent variables, or "auto".
        acquisition: "ei" or "ucb".
        inference: "em" or "svi", for the subspace.
        init: "auto", "pbd", "lhs", "sobol", or designs in the variables' own units.
        noisy: whether `best` goes by a model's estimates. None lets the method find out, unless
            the stored study was declared noisy.
        surrogate: a NumPyro model or a `Surrogate` for every output, or a dict of them by output.
    """

    _commits = True

    def __init__(
        self,
        problem: Problem | Formulation,
        path: str | os.PathLike[str] | None = None,
        *,
        seed: int | None = None,
        method: str | PPLS = "ppls+",
        latent_dim: int | str = "auto",
        acquisition: str | EI | UCB = "ei",
        inference: str | EM | SVI = "em",
        init: Any = "auto",
        noisy: bool | None = None,
        surrogate: Any = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, Study)
        if isinstance(problem, Problem):
            problem = problem._formulation
        if not isinstance(problem, Formulation):
            raise TypeError(
                f"A study needs a Problem, not {problem!r:.80}. To read a stored one, use "
                "Study.open(path)."
            )
        folder = None if path is None else read_folder(path)
        settings = Settings(method, latent_dim, acquisition, inference, surrogate)
        settings.check(problem.designed.region.dim)
        check_objectives(problem, settings)
        check_contexts(problem, settings)
        if problem.levels:
            settings.check_levels(problem.levels.name)
        if settings.surrogate and not absence(settings.surrogate):
            from pplsbo_ppl.surrogate.model import Model

            with MODELS:
                Model(settings.model).check(problem)
        seed = None if seed is None else whole_number(seed, "seed", least=0)
        self._noisy = None if noisy is None else true_or_false(noisy, "noisy")
        start = read_init(init, problem.designed)
        if isinstance(start, list):
            check_own(start, problem.designed, (record.params for record in stored_records(folder)))
        region_of(problem.designed, start).check()

        self._store = Store(folder, create=True, commits=self._commits)
        if seed is None:
            seed = self._store.study.get("seed", secrets.randbits(31))
        if noisy is None and self._store.study.get("noisy"):
            self._noisy = True  # or else the luckiest trial would become the best
        options: dict[str, Any] = {
            "settings": settings.to_data(),
            "init": init_data(start),
            "noisy": self._noisy,
        }
        if (former := self._store.study.get("surrogate")) and surrogate is None:
            warnings.warn(
                f"This study was searched with the surrogate {former}, and now goes on with the "
                "default. To keep it, give surrogate= again.",
                stacklevel=2,
            )
        options["surrogate"] = choice_data(settings.surrogate)
        self._store.define(problem, {"seed": seed, **options})
        self._proposer = Proposer(self._store, settings, start, seed)
        objection = problem.baseline and problem.designed.objection(problem.baseline)
        if objection and not self._store.entries.count("baseline"):
            warnings.warn(
                f"The baseline will not be simulated, since {objection}. To compare with it, "
                "add its result from a table.",
                stacklevel=2,
            )

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Study:
        """Open the study in the folder `path`, with the problem and options that it last had."""
        study = cls.__new__(cls)
        study._store = store = Store(read_folder(path), create=False, commits=cls._commits)
        store.restore()
        surrogate = absent_choice(store.study.get("surrogate"))
        settings = Settings.from_data(store.study["settings"], surrogate)
        start = read_init(store.study["init"], store.problem.designed)
        study._noisy = store.study.get("noisy")
        study._proposer = Proposer(store, settings, start, store.study["seed"])
        return study

    @property
    def problem(self) -> Problem:
        return Problem._of(self._formulation)

    @property
    def _formulation(self) -> Formulation:
        return self._store.problem

    @property
    def path(self) -> Path | None:
        return self._store.folder

    @property
    def seed(self) -> int:
        return self._proposer.seed

    @property
    def trials(self) -> list[Trial]:
        """Every trial; its id is its place in the list."""
        return [entry.snapshot() for entry in self._store.current()]

    @property
    def best(self) -> Trial | None:
        """The best feasible trial, by today's problem; None while there is none.

        With several objectives no one trial is best, so this raises a ValueError: see `front`.
        Both raise one while the answer depends on a value that may stand in for a failure.
        """
        if len(names := [objective.name for objective in self._formulation.objectives]) > 1:
            raise ValueError(
                f"With several objectives ({', '.join(names):.300}) no one design is best. Choose "
                "from study.front, which holds the feasible trials that none dominates. To polish "
                "one, resume the study with one objective, and limits on the others."
            )
        self._require_answer()
        return self._best(fit=True)

    @property
    def front(self) -> list[Trial]:
        """The feasible trials that none dominates, from the best in the first objective to the
        worst. Under noise, a model picks them. With one objective, that is `best` alone."""
        self._require_answer()
        if len(self._formulation.objectives) == 1:
            return [best] if (best := self._best(fit=True)) else []
        return self._front()

    def ask(self) -> Trial:
        """Propose a design, pending until `tell` or `fail`. Raises `Exhausted` if none is left."""
        trial = self._proposer.propose()
        assert trial is not None
        return trial

    def ask_batch(self, count: int) -> list[Trial]:
        """Propose `count` designs, each with the others in mind; fewer if the space runs out."""
        count = whole_number(count, "The size of a batch", least=0)
        check_limit(count, MAX_TRIALS, "trials")
        batch: list[Trial] = []
        try:
            while len(batch) < count:
                batch.append(self.ask())
        except Exhausted:
            if not batch:
                raise
        return batch

    def enqueue(self, params: Any) -> None:
        """Have a design, or several, simulated next: by `ask`, or by a run in any process.

        It takes the forms that `predict` does, such as a dict, a trial, or the `robust` of
        `robustness`. It is on disk when this returns, and counts towards the budget once sent out.
        A design that names no case is simulated in every one.
        """
        from pplsbo_ppl.analysis.designs import problem_for, read_designs

        problem = self._formulation
        named = problem_for(problem, params)  # that of the designer, unless they name a context
        designs = read_designs(named, params)
        if named is not problem:
            designs = [each for design in designs for each in in_every_case(problem, design)]
        enqueue(self._store, designs)

    def tell(self, trial: Trial | int, outputs: Mapping[str, Any] | float) -> Trial:
        """Store a result, which is on disk when this returns. The trial has failed if an output
        that the problem needs is NaN, infinite or None."""
        return self._finish(trial, read_outputs(outputs, self._store.problem_of(trial)), None)

    def fail(self, trial: Trial | int, reason: object = "") -> Trial:
        """Record that the design made the simulator fail, so that the search avoids its like."""
        return self._finish(trial, {}, storable(str(reason)) or "no reason given")

    def exclude(self, trial: Trial | int, excluded: bool = True) -> Trial:
        """Set a trial aside: it stays on record, but is never best and no model sees it.

        Excluding a pending trial gives up on it. `excluded=False` takes a trial back.
        """
        with self._store.writing() as connection:
            entry = self._store.find(trial)
            self._store.update(connection, entry, excluded=true_or_false(excluded, "excluded"))
        return self._store.trial(entry.trial.id)

    def add(
        self,
        table: Any,
        *,
        rename: Mapping[str, str] | None = None,
        failed: Any = (),
        decimal: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        level: Any = None,
        case: Any = None,
        **unknown: Any,
    ) -> list[Trial]:
        """Take results from a file or a DataFrame, all or none, and return the new trials.

        Columns are matched by name, after `rename`. `failed` is a value, or several, that marks a
        failed run. The rows cost no budget, and those that the study already holds are skipped.
        `level` and `case` are their level of fidelity and their case, if no column says.
        """
        from pplsbo_ppl.api.importing import Reading, add_table

        refuse_unknown(unknown, self.add)
        reading = Reading(rename or {}, failed, decimal, sheet, encoding, level, case)
        trials, notes = add_table(self._store, table, reading)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return trials

    def optimize(
        self,
        simulate: Simulator,
        budget: int,
        *,
        workers: int | None = None,
        executor: Any = None,
        target: float | None = None,
        patience: int | None = None,
        headroom: float | str | None = None,
        retries: int = loop.RETRIES,
        progress: bool = False,
        stale: str | None = None,
        **unknown: Any,
    ) -> Stop:
        """Simulate designs until there is a reason to stop, and return that reason.

        Args:
            simulate: a function from a dict of params to a dict of outputs, or a Command.
            budget: the number of designs to propose over the study's whole life. With levels of
                fidelity, it counts in simulations at the last level.
            workers: simulations at a time, in threads of this process or on `executor`.
            executor: any concurrent.futures.Executor, or a Dask client.
            target: stop once a feasible objective is this good.
            patience: stop after this many trials, past the initial ones, with no improvement.
                With several objectives, that is with less than 0.1% more hypervolume.
            headroom: stop once the gain that may remain is below this, in the objective's units,
                or as a share of the best value such as "1%".
            retries: how often to try a design again after a failure that is not its fault.
            progress: print a line for each trial on standard error.
            stale: "keep" or "exclude" the trials whose solver was given other input than it would
                be today. Without it, such trials raise a ValueError before anything is simulated.
        """
        refuse_unknown(unknown, self.optimize)
        check_objectives(self._formulation, target=target, headroom=headroom)
        self._proposer.check_functions()
        command = simulate if isinstance(simulate, Command) else None
        notes, question = review(self._store, command, read_stale(stale))
        if progress:
            for note in notes:
                say(note)
        if question:
            raise ValueError(question)
        stop = loop.run(
            StudyLedger(self._proposer, self._headroom),
            simulate,
            budget=budget,
            workers=workers,
            executor=executor,
            target=target,
            patience=patience,
            headroom=headroom,
            retries=retries,
            progress=progress,
        )
        self._proposer.warn_of_penalties()
        if (cases := self._formulation.cases) and len(self._store.current()) < len(cases):
            warnings.warn(
                f"No design is best until it has been simulated in all {len(cases)} "
                "cases, and the budget counts simulations. Raise it.",
                stacklevel=2,
            )
        self._best(fit=True)  # under noise, this leaves the pick for readers that fit no model
        return stop

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each trial: id, state, feasible, the variables, the outputs, error."""
        import pandas as pd

        columns, rows = listing(self._formulation, self.trials, self._front())
        return pd.DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        states = [entry.trial.state for entry in self._store.current()]
        counts = ", ".join(f"{states.count(s)} {s}" for s in ("complete", "failed", "pending"))
        best, name = self._best(fit=False), self._formulation.objective
        verdict = f"best {name} = {best.outputs[name]:.6g}" if best else "no feasible design yet"
        if best and self._is_only_observed(best):
            verdict = verdict.replace("best", "best observed", 1)
        if len(self._formulation.objectives) > 1 and (front := self._front(fit=False)):
            verdict = f"{len(front)} on the front"
        if self._question():
            verdict = "the best depends on a question: see study.front"
        return f"<Study: {counts}; {verdict}>"

    def _is_only_observed(self, best: Trial) -> bool:
        """Tell whether a model has yet to confirm `best`, which may be merely the luckiest."""
        with self._store.reading():
            entries = self._store.entries
            is_open = len(entries.contenders[0]) > 1 and is_noisy(entries, self._noisy)
        return is_open and "probability_feasible" not in best.diagnostics

    def _finish(self, trial: Trial | int, outputs: Mapping[str, Any], error: str | None) -> Trial:
        with self._store.writing() as connection:
            entry = self._store.find(trial)
            if entry.trial.state != "pending":
                raise ValueError(
                    f"Trial {entry.trial.id} is already {entry.trial.state}, and a result is never "
                    "overwritten. To replace it, exclude the trial and add the new result."
                )
            self._store.finish(connection, entry, outputs, error)
        return self._store.trial(entry.trial.id)


class Preview(Study):
    """A study for a command that only reads: it follows a changed problem, but in memory."""

    _commits = False
