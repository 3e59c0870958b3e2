"""Seeing one trial through: simulate, try again if need be, and store the result."""

from __future__ import annotations

import reprlib
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.numbers import ADVICE, ROW_ADVICE
from pplsbo_ppl.run.outcome import Failure, Mismatch, Outage, PartlyRead, Retry
from pplsbo_ppl.run.progress import Progress
from pplsbo_ppl.run.solve import Solve, exit_record
from pplsbo_ppl.run.sources import file_digest
from pplsbo_ppl.run.units import Units
from pplsbo_ppl.run.workers import Answer, WorkerDied, Workers
from pplsbo_ppl.store.place import TRIALS, trial_folder
from pplsbo_ppl.store.provenance import GIVEN, READ, UNITS

if TYPE_CHECKING:
    from pplsbo_ppl.run.ledger import Ledger
    from pplsbo_ppl.store.trial import Trial

Simulator = Command | Callable[[dict[str, Any]], Any]

LONGEST_WAIT = 600.0  # seconds between attempts
DEATHS = 3  # a design that takes down this many workers is to blame for it


class Evaluator:
    """`evaluate` may be called from many threads at once."""

    def __init__(
        self,
        ledger: Ledger,
        simulate: Simulator,
        workers: Workers,
        retries: int,
        progress: Progress,
    ) -> None:
        self._ledger = ledger
        self._simulate = simulate
        self._workers = workers
        self._retries = retries
        self._progress = progress
        self._home = ledger.folder
        self._root = None if self._home is None else self._home.absolute() / TRIALS
        if self._root is None and isinstance(simulate, Command):
            self._root = Path(tempfile.mkdtemp(prefix="pplsbo-"))
        self._halted = threading.Event()
        self._cancelled = False
        self._solves: dict[int, Solve] = {}
        self._scripts: dict[Path, str] = {}  # their digests, as this run first found them
        self._units = Units(ledger.entries())
        self._lock = threading.Lock()
        self._delivered = False  # whether the simulator has given every needed output in this run

    def halt(self) -> None:
        """Start no further attempts. Those under way finish, and are stored."""
        self._halted.set()

    def cancel(self) -> None:
        """Also end the external solvers that are running."""
        self.halt()
        with self._lock:
            self._cancelled = True
            for solve in self._solves.values():
                solve.cancel()

    def moved(self) -> Outage | None:
        """Return why nothing may start if the study was renamed: its solver may have moved too."""
        if (folder := self._ledger.folder) == self._home:
            return None
        return Outage(
            f"{self._home} was moved to {folder} during the run. The results are stored there, so "
            "name that folder from now on, with --out or `path`."
        )

    def evaluate(self, trial: Trial, adopted: bool) -> Trial | None:
        """Return the stored trial; None if it was left pending because the run is ending."""
        started = time.monotonic()
        stored = None
        if adopted:
            self._progress.note(f"Taking up trial {trial.id}, which an earlier run left pending.")
        try:
            stored = self._from_kept_outputs(trial) or self._from_simulator(trial, adopted)
        except Mismatch as error:
            self._ledger.release(trial, error.outputs)
            raise
        except BaseException:
            with suppress(Exception):  # on a full disk, say; the first error tells more
                self._ledger.release(trial, trial.outputs or None)
            raise
        if stored is None:
            self._ledger.release(trial, trial.outputs or None)
        elif self._progress.shown:
            with self._lock:
                seconds = time.monotonic() - started
                standing = self._ledger.standing()
                self._progress.finished(self._ledger.problem, stored, standing, seconds)
        return stored

    def _from_kept_outputs(self, trial: Trial) -> Trial | None:
        if trial.outputs and not self._is_outdated(trial):
            with suppress(ValueError, TypeError):  # other rules than today's may have read them
                return self._ledger.tell(trial, trial.outputs, self._notes(trial) | {READ: None})
        return None

    def _from_simulator(self, trial: Trial, adopted: bool) -> Trial | None:
        deaths = 0
        for tries in range(self._retries + 1):
            # A solve may outlive its run or its worker. One whose outputs were refused is redone.
            collect = tries > 0 or (adopted and not trial.outputs and self._has_own_files(trial))
            answer = self._attempt(trial, collect)
            if adopted and not isinstance(answer.error, Retry) and self._is_outdated(trial):
                self._progress.note(f"Trial {trial.id} had other input, so it is run again.")
                answer = self._attempt(trial, collect=False)
            if not isinstance(answer.error, Retry):
                return self._store(trial, answer)
            deaths += isinstance(answer.error, WorkerDied)
            if deaths == DEATHS:
                return self._ledger.fail(trial, "every worker that ran this design died")
            if self._halted.is_set():
                return None
            if tries < self._retries and not self._pause(trial, answer.error, tries):
                return None
        raise Outage(
            f"Trial {trial.id} could not be run in {self._retries + 1} attempts: {answer.error}."
        )

    def _is_outdated(self, trial: Trial) -> bool:
        """Return whether the solve in the trial's folder had other input than it would today."""
        if not isinstance(self._simulate, Command):
            return False
        folder, problem = self._folder(trial), self._ledger.problem
        if not (then := exit_record(folder).get("given")):
            return False
        return bool(self._simulate._difference(then, trial.params, folder, trial.id, problem))

    def _has_own_files(self, trial: Trial) -> bool:
        """Return False if a later solve may have written over the files that are to be read."""
        command = self._simulate
        return not (isinstance(command, Command) and command._shared_files(self._folder(trial)))

    def _notes(self, trial: Trial) -> dict[str, Any]:
        """Return the digests of what the trial's solver was given, and of how it is read."""
        if not isinstance(self._simulate, Command):
            return {}
        given = exit_record(self._folder(trial)).get("given")
        return {GIVEN: given, READ: self._simulate._reading}

    def _pause(self, trial: Trial, retry: Retry, tries: int) -> bool:
        """Wait before another attempt; False if the run ends meanwhile."""
        seconds = min(2.0 ** min(tries, 20), LONGEST_WAIT) if retry.wait is None else retry.wait
        self._progress.waiting(trial, str(retry), seconds)
        return not self._halted.wait(seconds)

    def _attempt(self, trial: Trial, collect: bool) -> Answer:
        if moved := self.moved():
            return Answer(error=moved)
        if not isinstance(self._simulate, Command):
            return self._workers.run(partial(self._simulate, dict(trial.params)))
        solve = self._simulate.solve(
            trial.params, self._folder(trial), trial.id, self._ledger.problem
        )
        with self._lock:
            if self._cancelled:
                return Answer(error=Retry("interrupted"))
            self._require_same_scripts(solve)
            solve.prepare(collect)
            self._solves[trial.id] = solve
        try:
            return self._workers.run(solve)
        finally:
            with self._lock:
                del self._solves[trial.id]

    def _require_same_scripts(self, solve: Solve) -> None:
        """Stop the run rather than mix the results of two versions of a script."""
        for file in solve.input_files:
            now = file_digest(file.path) if file.is_script else None
            if now and self._scripts.setdefault(file.path, now) != now:
                raise Mismatch(
                    f"{file.name} was changed during the run. Nothing is lost: run again with "
                    'stale="keep" (--stale keep) if the results so far still hold, or with '
                    'stale="exclude" to set them aside. If the solver itself writes that file, '
                    "have it do so in the trial's own folder."
                )

    def _store(self, trial: Trial, answer: Answer) -> Trial:
        if isinstance(answer.error, PartlyRead) and not self._ledger.standing().complete:
            raise Mismatch(
                f"Trial {trial.id}: {answer.error}. Correct the rule and run again: the files are "
                "then read anew, without simulating. If the design is at fault, exclude the trial."
            )
        if isinstance(answer.error, Failure):
            reason = str(answer.error) + self._keep_log(trial, answer.log)
            return self._ledger.fail(trial, reason, self._notes(trial))
        if answer.error is not None:
            raise answer.error
        outputs = answer.outputs
        with self._lock:
            units = self._units.check(outputs, self._ledger.problem, trial.id)
        try:
            stored = self._ledger.tell(trial, outputs, self._notes(trial) | {UNITS: units})
        except (ValueError, TypeError) as error:
            fault = str(error)
            if isinstance(error, TypeError) and isinstance(self._simulate, Command):
                fault += f" {ADVICE} {ROW_ADVICE}"
            # A simulator that has given this name for other designs has not misspelt it.
            if self._delivered or (trial.outputs and self._ledger.standing().complete):
                return self._ledger.fail(trial, fault, self._notes(trial))
            message = (
                f"Trial {trial.id}: {fault} The simulator returned {_brief(outputs)}. For a design "
                "that cannot be simulated, it should fail, or give NaN for the objective."
            )
            raise Mismatch(message, outputs if isinstance(outputs, Mapping) else None) from None
        except Exception as error:
            error.add_note(f"Trial {trial.id} could not be stored. It gave {outputs!r}.")
            raise
        self._delivered = True
        return stored

    def _folder(self, trial: Trial) -> Path:
        root = folder.absolute() / TRIALS if (folder := self._ledger.folder) else self._root
        assert root is not None
        return trial_folder(root, trial.id)

    def _keep_log(self, trial: Trial, log: str) -> str:
        """Save a function's traceback, and say where."""
        if not log or self._root is None:
            return ""
        path = self._folder(trial) / "stderr.log"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(log, encoding="utf-8", errors="replace")
        except OSError:
            return ""
        return f"; log in {path}"


def _brief(outputs: object) -> str:
    writer = reprlib.Repr()
    writer.maxdict = writer.maxlist = writer.maxtuple = 20
    writer.maxstring = writer.maxother = 80
    return writer.repr(outputs)
