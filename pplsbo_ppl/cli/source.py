"""From the arguments STUDY and --out to a study."""

from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.api.staleness import review
from pplsbo_ppl.api.study import Preview, Study
from pplsbo_ppl.api.study_file import StudyFile, StudyFileError, read_study_file
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.outcome import Mismatch
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.store.changes import PAST, past_of
from pplsbo_ppl.store.database import FILE_NAME
from pplsbo_ppl.store.judgement import left_out
from pplsbo_ppl.surrogate.settings import Choice, Surrogate, absent_choice

STUDY_FILE = "study.toml"  # what `init` writes, and what a folder given as STUDY stands for


@dataclass(frozen=True)
class Source:
    """A results folder, and its study file unless STUDY named the folder itself."""

    folder: Path
    file: StudyFile | None

    @classmethod
    def of(cls, arguments: Namespace) -> "Source":
        path, out = arguments.study.expanduser(), arguments.out
        if (path / STUDY_FILE).is_file():
            path /= STUDY_FILE
        elif (path / FILE_NAME).is_file():
            if out is not None:
                raise ValueError(f"{path} is a results folder, so --out has no meaning.")
            return cls(path, None)
        out = out and out.expanduser()
        file = read_study_file(path, out, renew=getattr(arguments, "new_posterior", False))
        return cls(out or path.with_suffix(".results"), file)

    def study_file(self) -> StudyFile:
        if self.file is None:
            raise ValueError(f"{self.folder} holds results, but this needs the study file.")
        return self.file

    def stored(self, kind: type[Study] = Study) -> Study | None:
        """Return the study as it was last used, if it has been."""
        try:
            return kind.open(self.folder)
        except FileNotFoundError:
            return None

    def for_search(self, seed: int | None = None, method: str | None = None) -> Study:
        """Return the study with the file's problem and options, and `seed` and `method` on top."""
        if self.file is None:
            return Study.open(self.folder)
        options = self.file.search_options()
        if seed is not None:
            options["seed"] = seed
        if method not in (None, _method_name(options)):  # if it is the file's, keep its settings
            options["method"] = method
        stored = self.stored()
        former = method_of(stored) if stored and stored.trials else None
        study = Study(self.file.problem, self.folder, **options)
        self.file.posteriors.keep(study._store)
        for written in self.file.posteriors.outdated():
            say(
                f"Note: the calibration in {written} has changed since this study took its "
                "posterior. To take the new one, use `pplsbo run --new-posterior`."
            )
        if former not in (None, method_of(study)):
            say(f"Note: the method changes from {former} to {method_of(study)}.")
        return study

    def for_results(
        self, commit: bool = False, create: bool = False, own_surrogate: bool = False
    ) -> Study:
        """Return the study with the file's problem, and the options of its last search.

        Unless `commit`, it is also reviewed, and the stored study stays as it is. Unless `create`,
        one that has not been started is an empty study in memory. The study may be a colleague's,
        so none of its code is run, unless `own_surrogate` asks for the file's.
        """
        study = self._with_the_problem(Study if commit else Preview, create, own_surrogate)
        if not commit:
            self.review(study)
        elif self.file:
            self.file.posteriors.keep(study._store)
        return study

    def review(self, study: Study) -> None:
        """Compare the trials with the file's simulator, and say if some may no longer hold."""
        command, stale = None, None
        if self.file:
            with suppress(StudyFileError):  # a reader may have only the results
                command, stale = self.file.simulator(), self.file.run_options.get("stale")
        try:
            notes, question = review(study._store, command, stale)
        except Mismatch as error:
            say(f"Note: the trials could not be compared with today's input. {error}")
            return
        for note in notes:
            say(note)
        if question:
            say(f"Note: {question}")

    def _with_the_problem(self, kind: type[Study], create: bool, own_surrogate: bool) -> Study:
        stored = self.stored(kind)
        is_changed = stored and self.file and _differs(stored, self.file.problem)
        if stored and not is_changed and not own_surrogate:
            if note := left_out(stored._formulation, stored.trials):
                say(f"Note: {note}")
            return stored
        file = self.study_file()
        if own_surrogate:
            options = file.search_options()
        else:
            options = {**file.study_options, "surrogate": _surrogate_by_name(file, stored)}
        if stored is None:
            if not create:
                say(f"Note: there are no results in {self.folder} yet.")
            return Study(file.problem, self.folder if create else None, **options)
        options["seed"] = stored.seed
        problem = file.problem
        is_plain = not (problem.levels or problem.has_contexts or problem.observed)
        # The stored method may be one of the paper's, which could not take any other problem.
        if is_plain and len(problem.objectives) == 1 and not file.surrogate_names:
            options["method"] = stored._proposer.settings.method
        return kind(file.problem, self.folder, **options)


def _differs(stored: Study, problem: Formulation) -> bool:
    """Return whether the problem is another, or says something else of its variables' past."""
    return stored._formulation != problem or stored._store.study.get(PAST, {}) != past_of(problem)


def _surrogate_by_name(file: StudyFile, stored: Study | None) -> Choice:
    """Return the file's surrogate as a stored study holds it: as names, with no code."""
    names = file.surrogate_names
    if names is None:
        return None
    former = stored._proposer.settings.surrogate if stored else None
    if isinstance(names, str):
        return former if isinstance(former, Surrogate) else absent_choice(names.rpartition(":")[2])
    if isinstance(former, Mapping) and former.keys() == names.keys():
        return former
    return absent_choice({output: name.rpartition(":")[2] for output, name in names.items()})


def method_of(study: Study) -> str:
    return study._proposer.settings.method_name


def _method_name(options: dict[str, Any]) -> str | None:
    return Settings(options["method"]).method_name if "method" in options else None
