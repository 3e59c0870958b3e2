"""Progress on standard error: a line for each event, and under them a bar if someone can see it."""

from __future__ import annotations

import os
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation
    from pplsbo_ppl.run.ledger import Standing
    from pplsbo_ppl.store.trial import Trial

_MOST_LIMITS = 2  # that a trial's line names as broken
_MOST_OUTPUTS = 2  # that its line shows, where a trial has no objective of its own
_WRITING = threading.RLock()


def printable(text: str) -> str:
    """Return `text` with the characters that a terminal would act upon written as escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Write a message. A terminal that has gone away is no reason to end a run."""
    if sys.stderr is not None:
        with _WRITING, suppress(OSError, ValueError), ExitStack() as after:
            for bar in Bar.shown:
                bar.meter.clear()
                after.callback(bar.meter.refresh)
            sys.stderr.write(printable(text) + "\n")
            sys.stderr.flush()


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 72 * 3600 else f"{seconds / 86400:.1f} days"


def clock(when: float) -> str:
    """Return a Unix time as the local date and time."""
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(when))


def broken_limits(problem: Formulation, trial: Trial) -> list[str]:
    """Return the constraints on the outputs that a complete trial alone shows to be broken."""
    designed, params = problem.designed, problem.declared.flat(trial.params)
    case = problem.cases.of(params)
    numbers = problem.in_case(case).numbers(trial.outputs)
    if problem.has_contexts:
        own = ((name, entry) for name, (entry, its) in problem.by_case.items() if its == case)
        numbers = {name: numbers[entry] for name, entry in own if entry in numbers}
    values = designed.measured(problem.design_of(params) | numbers)
    broken = (values < designed.lower) | (designed.upper < values)
    pairs = zip(designed.modelled, broken[len(problem.objectives) :], strict=True)
    return list(dict.fromkeys(constraint.text for constraint, is_broken in pairs if is_broken))


def shown_values(problem: Formulation, trial: Trial) -> dict[str, float]:
    """Return a whole trial's objectives or, if it cannot have any alone, its first outputs."""
    if not problem.has_contexts:
        return {objective.name: trial.outputs[objective.name] for objective in problem.objectives}
    own = problem.in_case(problem.cases.of(problem.declared.flat(trial.params)))
    numbers = own.numbers(trial.outputs)
    return {name: numbers[name] for name in own.outputs[:_MOST_OUTPUTS] if name in numbers}


def verdict(problem: Formulation, trial: Trial) -> str:
    names = [problem.cases.name] if problem.cases else []
    if not problem.levels.is_last(trial.params):
        names.append(problem.levels.name)
    places = [f"at {name} = {trial.params[name]}" for name in names]
    return ", ".join([*places, _verdict(problem, trial)])


def _verdict(problem: Formulation, trial: Trial) -> str:
    if trial.state == "failed":
        return f"failed: {trial.error}"
    if trial.feasible and problem.observed:
        return "complete"
    if trial.feasible and problem.cases:
        return "feasible in every case"
    if trial.feasible:
        return "feasible"
    if trial.error:
        return f"not judged: {trial.error}"
    if problem.uncertainty:
        return "complete"
    if broken := broken_limits(problem, trial):
        others = f" and {len(broken) - _MOST_LIMITS} more" if len(broken) > _MOST_LIMITS else ""
        return f"infeasible: breaks {', '.join(broken[:_MOST_LIMITS])}{others}"
    if not trial.eligible:
        return f"infeasible: {problem.objection(trial.params) or 'it breaks a known constraint'}"
    return "within its limits" if problem.constraints or not problem.has_contexts else "complete"


@dataclass(frozen=True)
class Progress:
    shown: bool
    budget: int

    def note(self, text: str) -> None:
        if self.shown:
            say(f"{clock(time.time())} {text}")

    def waiting(self, trial: Trial, reason: str, seconds: float) -> None:
        self.note(f"Trial {trial.id} will be tried again in {duration(seconds)}: {reason}")

    def finished(
        self, problem: Formulation, trial: Trial, standing: Standing, seconds: float
    ) -> None:
        width = len(str(self.budget))
        spent = f"{standing.spent:{width + 3}.2f}" if problem.levels else standing.finished
        line = f"[{spent:>{width}}/{self.budget}] trial {trial.id:<3}"
        if trial._is_whole:
            parts = [f"{name} = {v:<11.6g}" for name, v in shown_values(problem, trial).items()]
            if not problem.uncertainty:  # or else only a model can tell what is best
                parts.append(f"{_best_so_far(problem, standing):<16}")
            line += f" {' '.join(parts)} {duration(seconds):>7} "
        self.note(f"{line} {verdict(problem, trial)}")


def _best_so_far(problem: Formulation, standing: Standing) -> str:
    if standing.question:
        return "best unsettled"
    if len(problem.objectives) > 1 and standing.front:
        return f"front of {standing.front}"
    if standing.best is None:
        return "none confirmed" if problem.cases else "none feasible"
    return f"best {standing.best:.6g}"


class Bar:
    """Drawn in text, which a notebook shows without widgets. `say` writes above it."""

    shown: ClassVar[list[Bar]] = []

    def __init__(self, total: int, done: int) -> None:
        from tqdm import tqdm

        # tqdm's own lock would settle the start method of multiprocessing for the whole program.
        meter = type("Meter", (tqdm,), {"monitor_interval": 0, "_lock": _WRITING})
        layout = "{percentage:3.0f}%|{bar}| {n}/{total}{postfix}"
        size: dict[str, int] = {"dynamic_ncols": True}
        with suppress(OSError, ValueError):
            if 0 in os.get_terminal_size(sys.stderr.fileno()):  # tqdm would draw nothing
                size = {"ncols": 79, "nrows": 24}
        with _WRITING:
            self.meter = meter(total=total, initial=min(done, total), bar_format=layout, **size)
            self.shown.append(self)

    @classmethod
    def if_seen(cls, total: int, done: int) -> Bar | None:
        """Return a bar if standard error is a terminal or a notebook's cell, or else None."""
        with suppress(AttributeError, OSError, ValueError):
            is_cell = type(sys.stderr).__module__.startswith("ipykernel")
            if is_cell or (sys.stderr.isatty() and os.environ.get("TERM") != "dumb"):
                return cls(total, done)
        return None

    def show(self, done: int, status: str) -> None:
        with _WRITING, suppress(OSError, ValueError):
            self.meter.n = min(done, self.meter.total)
            self.meter.set_postfix_str(status)

    def close(self) -> None:
        with _WRITING, suppress(OSError, ValueError):
            self.shown.remove(self)
            self.meter.close()
