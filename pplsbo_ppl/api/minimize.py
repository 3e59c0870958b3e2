"""One call, in the manner of scipy.optimize, for a function of a vector."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pplsbo_ppl.api.options import check_objectives, read_folder, refuse_unknown
from pplsbo_ppl.api.study import Study
from pplsbo_ppl.api.vector import read_bounds, read_constraints, to_vector
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.limits import MAX_OBJECTIVES, check_limit
from pplsbo_ppl.problem.penalties import written
from pplsbo_ppl.problem.variables import Categorical, Integer, Real, Variable
from pplsbo_ppl.run.outcome import Failure, Mismatch, Stop
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.run.stopping import Rules
from pplsbo_ppl.search.settings import STORED
from pplsbo_ppl.store.outputs import plain
from pplsbo_ppl.store.store import stored_records

_STUDY_OPTIONS = (*STORED, "init", "noisy", "surrogate")
_EQUALITY = 1e-4  # pymoo's own default tolerance


@dataclass(frozen=True, eq=False)
class Result:
    """The best feasible design, or else the least violating; NaN if no evaluation succeeded.

    With several objectives, `x` and `fun` have a row for each design on the front, or else one for
    the least violating.
    """

    x: np.ndarray
    fun: Any  # a float, or (designs, objectives)
    feasible: bool
    nfev: int
    message: str  # why the run stopped
    X: np.ndarray = field(repr=False)  # (nfev, variables), in order
    Y: np.ndarray = field(repr=False)  # (nfev, objectives + constraints); NaN where it failed
    study: Study = field(repr=False)


def minimize(
    fun: Any,
    bounds: Any = None,
    budget: int = 100,
    *,
    seed: int | None = None,
    objectives: int | None = None,
    constraints: Any = (),
    failure_values: Sequence[float] | None = None,
    path: str | os.PathLike[str] | None = None,
    target: float | None = None,
    patience: int | None = None,
    headroom: float | str | None = None,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise an expensive function within bounds.

    Args:
        fun: takes an array x and returns f, or [f, g1, g2, ...], feasible where every g <= 0.
            An exception or NaN makes a failed evaluation. It may also be a pymoo problem.
        bounds: a pair (low, high) or a variable such as Integer for each entry, or SciPy's Bounds.
        budget: the number of evaluations, with those of earlier runs at `path`.
        seed: one seed gives one run.
        objectives: how many there are, up to five. With 2, `fun` returns [f1, f2, g1, ...], and the
            result is their Pareto front. The default is 1, or a pymoo problem's own number.
        constraints: known constraints, which no evaluated design breaks: SciPy's, or functions of
            x that return True, or numbers of at most zero, where they hold.
        failure_values: every number that `fun` returns in place of a result, such as -9999. An
            empty list says that every value is a true one.
        path: a folder to keep the evaluations in, and to resume from. Without it, a call that is
            interrupted saves them in a temporary folder, and says where.
        target: stop once a feasible f is this low.
        patience: stop after this many evaluations, past the initial ones, with no improvement.
        headroom: stop once f may fall by no more than this, or than a share such as "1%".
        workers: the number of threads that call `fun`.
        progress: print a line for each evaluation on standard error.
        options: method, latent_dim, acquisition, inference, init, noisy and surrogate, as for
            Study. The outputs are named f (or f1, f2, …), g1, g2, ….
    """
    refuse_unknown({k: v for k, v in options.items() if k not in _STUDY_OPTIONS}, minimize, Study)
    count = 1 if objectives is None else whole_number(objectives, "objectives", least=1)
    if _is_pymoo(fun):
        fun = _PymooFunction(fun)
        count = fun.objectives
        if objectives not in (None, count):
            raise ValueError(f"objectives is {objectives}, but the pymoo problem has {count}.")
        bounds = fun.bounds() if bounds is None else bounds
    if not callable(fun):
        raise TypeError(f"fun must be a function or a pymoo problem, not {fun!r:.80}.")
    check_limit(count, MAX_OBJECTIVES, "objectives")
    budget = whole_number(budget, "budget", least=1)
    stops: dict[str, Any] = {"target": target, "patience": patience, "headroom": headroom}
    Rules(budget, **stops)  # refuses bad ones before a folder is made
    variables = read_bounds(bounds)
    known = read_constraints(constraints, variables)
    simulator = _Simulator(fun, variables, known, count, failure_values)
    check_objectives(simulator.problem(0), target=target, headroom=headroom)
    study = simulator.open(path, seed=seed, **options)
    try:
        stop = study.optimize(simulator, budget, workers=workers, progress=progress, **stops)
        return _result(study, stop)
    except BaseException as error:
        if path is None and (note := _rescue(study)):
            error.add_note(note)
            if not isinstance(error, Exception):  # Ctrl-C and exits often show no traceback
                say(note)
        raise


def _rescue(study: Study) -> str | None:
    """Move a study in memory, which the caller never got, to a folder. Returns where it is."""
    finished = sum(trial.state != "pending" for trial in study.trials)
    if not finished:
        return None
    evaluations = counted(finished, "evaluation")
    try:
        folder = tempfile.mkdtemp(prefix="pplsbo-")
        study._store.move_to(Path(folder))
    except OSError as error:
        return f"The {evaluations} so far could not be saved: {error}"
    return (
        f"Saved {evaluations} in a temporary folder. To resume, repeat the call with "
        f"path={folder!r}. To read what is there, use Study.open({folder!r})."
    )


class _Simulator:
    """`fun` as a study's simulator. Its first answer tells how many constraints there are."""

    def __init__(
        self,
        fun: Callable[[np.ndarray], Any],
        variables: Mapping[str, Any],
        known: Sequence[Any],
        objectives: int,
        failure_values: Sequence[float] | None,
    ) -> None:
        self._failure_values = failure_values
        self._fun, self._variables, self._known = fun, variables, known
        self._count = 0  # of the numbers that fun returns, once that is known
        self._objectives = objectives
        self._least = objectives  # the fewest numbers that it may return
        self._labels: list[str] = []  # of the first answer that had any
        self._lock = threading.Lock()

    def open(self, path: str | os.PathLike[str] | None, **options: Any) -> Study:
        is_failure_value = self.problem(0).is_failure_value
        for record in stored_records(None if path is None else read_folder(path)):
            if record.outputs and all(map(is_failure_value, record.outputs.values())):
                continue
            if record.state == "complete" and not self._count:
                self._count = sum(n in record.outputs for n in self._names(len(record.outputs)))
                stored = sum(bool(re.fullmatch(r"f\d?", name)) for name in record.outputs)
                if stored and stored != self._objectives and not record.excluded:
                    raise ValueError(
                        f"The evaluations in {path} have {counted(stored, 'objective')}. Give "
                        f"objectives={stored}, or use another folder."
                    )
        for constraint in self.problem(0).modelled:
            raise ValueError(f"The constraint {constraint} may name only the variables x1, x2, ….")
        if isinstance(surrogates := options.get("surrogate"), Mapping):
            named = (re.fullmatch(r"g(\d{1,3})", str(name)) for name in surrogates)
            self._least += max((int(match[1]) for match in named if match), default=0)
        self._study = Study(self.problem(self._count or self._least), path, **options)
        return self._study

    def __call__(self, params: Mapping[str, Any]) -> dict[str, float]:
        values = _numbers(self._in_order(self._fun(to_vector(params))))
        if not np.isfinite(values).any():  # such an answer need not have the usual length
            raise Failure(f"fun returned {values[0]}".replace("nan", "NaN"))
        is_failure_value = self._study._formulation.is_failure_value
        if len(values) != self._count and all(map(is_failure_value, values)):
            raise Failure(f"fun returned {written(values[0])}, one of the failure_values")
        if len(values) < self._least:
            why = f"surrogate names g{self._least - self._objectives}"
            if len(values) < self._objectives:
                why = f"objectives is {self._objectives}"
            raise Mismatch(
                f"{why}, but fun returned {len(values)} output(s).", {"returned": values}
            )
        with self._lock:
            if not self._count:
                self._study._store.define(self.problem(len(values)), {})
                self._count = len(values)
        if len(values) != self._count:
            raise Mismatch(
                f"fun returned {len(values)} output(s), but {self._count} before. It must always "
                "return the objective and the same number of constraints.",
                {"returned": values},
            )
        return dict(zip(self._names(self._count), values, strict=True))

    def _in_order(self, returned: Any) -> Any:
        """Order labelled values as f, g1, g2, …, or other labels as they first came."""
        if getattr(returned, "shape", ())[:1] == (1,) and hasattr(returned, "columns"):
            returned = returned.iloc[0]
        if (values := labelled(returned)) is None:
            return returned
        own = self._names(0)
        limits = sorted(values.keys() - own, key=lambda label: (len(label), label))
        if values.keys() >= set(own) and all(re.fullmatch(r"g\d*", label) for label in limits):
            return [values[label] for label in (*own, *limits)]
        with self._lock:
            if len(values) > len(self._labels):  # one that gives up may return less
                self._labels = list(values)
        same = set(values) == set(self._labels)
        return [values[label] for label in (self._labels if same else values)]

    def problem(self, count: int) -> Formulation:
        """Return the problem of a function that returns `count` numbers."""
        limits = [f"{name} <= 0" for name in self._names(count)[self._objectives :]]
        return Formulation(
            self._variables,
            self._names(0),
            constraints=[*limits, *self._known],
            failure_values=self._failure_values,
        )

    def _names(self, count: int) -> list[str]:
        own = [f"f{n + 1}" for n in range(self._objectives)] if self._objectives > 1 else ["f"]
        return [*own, *(f"g{number + 1}" for number in range(count - len(own)))]


def _numbers(returned: Any) -> list[float]:
    if returned is None:
        raise Failure("fun returned None")
    values = _flat(plain(_unlabelled(returned)))
    if not values or not all(value is None or isinstance(value, int | float) for value in values):
        raise Mismatch(
            f"fun must return a number f, or numbers [f, g1, g2, ...], not {returned!r:.200}.",
            {"returned": returned},
        )
    return [np.nan if value is None else float(value) for value in values]


def _unlabelled(parts: Any) -> Any:
    """Put arrays in place of pandas' objects, which `plain` would take for dicts."""
    if isinstance(parts, list | tuple):
        return [_unlabelled(part) for part in parts]
    return parts.to_numpy() if hasattr(parts, "to_numpy") else parts


def _flat(parts: Any) -> list[Any]:
    return [leaf for part in parts for leaf in _flat(part)] if isinstance(parts, list) else [parts]


def _result(study: Study, stop: Stop) -> Result:
    problem, front = study._formulation, study.front
    count = len(problem.objectives)
    trials = [trial for trial in study.trials if trial.state != "pending"]
    designs = np.array([to_vector(trial.params) for trial in trials])
    designs = designs.reshape(len(trials), len(problem.variables))
    values = np.full((len(trials), len(problem.outputs)), np.nan)
    for row, trial in enumerate(trials):
        if trial.state == "complete":
            values[row] = [trial.outputs[name] for name in problem.outputs]
    places = {trial.id: row for row, trial in enumerate(trials)}
    rows = [places[trial.id] for trial in front or study._least_violating()]
    x, message = designs[rows], stop.message
    fun: Any = values[rows, :count]
    if count == 1:
        x, fun = (x[0], float(fun[0, 0])) if rows else (np.full(x.shape[1], np.nan), np.nan)
    if not front:
        detail = "x is the least violating" if rows else "there is no result to give"
        message = f"No feasible design was found; {detail}. {message}"
    return Result(x, fun, bool(front), len(trials), message, designs, values, study)


def _is_pymoo(fun: object) -> bool:
    module = sys.modules.get("pymoo.core.problem")
    return module is not None and isinstance(fun, module.Problem)


class _PymooFunction:
    """A pymoo problem as a function that returns F, G, and two limits for each equality in H."""

    def __init__(self, problem: Any) -> None:
        self._problem, self.objectives = problem, problem.n_obj
        self._named = getattr(problem, "vars", None)
        self._whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "iub"

    def bounds(self) -> list[Any]:
        if self._named:
            return [_variable(variable) for variable in self._named.values()]
        if self._problem.xl is None or self._problem.xu is None:
            raise ValueError("The pymoo problem has no xl and xu. Set them, or give bounds=.")
        pairs = zip(self._problem.xl, self._problem.xu, strict=True)
        return [Integer(*pair) if self._whole else pair for pair in pairs]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        design: Any = x.astype(self._problem.vtype) if self._whole else x
        if self._named:
            values = zip(self._named, self.bounds(), x, strict=True)
            design = [{name: variable.coerce(value) for name, variable, value in values}]
        f, g, h = map(np.ravel, self._problem.evaluate(design, return_values_of=["F", "G", "H"]))
        return np.concatenate([f, g, h - _EQUALITY, -h - _EQUALITY])


def _variable(variable: Any) -> Variable:
    from pymoo.core import variable as kinds

    if isinstance(variable, kinds.Binary):
        return Categorical([False, True])
    if isinstance(variable, kinds.Choice):
        return Categorical(variable.options)
    return (Integer if isinstance(variable, kinds.Integer) else Real)(*variable.bounds)
