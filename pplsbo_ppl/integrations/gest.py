"""A generator of the gest-api standard, which libEnsemble and Xopt take."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pplsbo_ppl.api.study import Study
from pplsbo_ppl.errors import counted, import_extra
from pplsbo_ppl.integrations.statement import goals, limits
from pplsbo_ppl.problem.checks import is_missing, is_number, whole_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.problem.shapes import leaves
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Variable
from pplsbo_ppl.store.trial import Trial

if TYPE_CHECKING:
    from gest_api import generator
    from gest_api import vocs as kinds
else:
    generator = import_extra("gest_api.generator", "gest")
    kinds = import_extra("gest_api.vocs", "gest")

__all__ = ["PPLSGenerator"]

_SAME = 1e-6  # of a variable's range: what a round trip through single precision may change


class PPLSGenerator(generator.Generator):
    """Suggests the designs of a study, which is its attribute `study`.

    Args:
        vocs: the variables, objectives, constraints, constants and observables.
        batch_size: how many points `suggest` gives when it is not told.
        path: a folder to keep the study in, and to resume it from.
        failure_values: as for Problem.
        options: `seed`, `method` and the others of Study.
    """

    returns_id = True

    def __init__(
        self,
        vocs: kinds.VOCS,
        *,
        batch_size: int = 1,
        path: str | os.PathLike[str] | None = None,
        failure_values: Iterable[float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(vocs)
        self.vocs, self.batch_size = vocs, whole_number(batch_size, "batch_size", least=1)
        self.study = Study(_problem(vocs, failure_values), path, **options)
        # An earlier run may have left some pending.
        self._unsent = [trial.id for trial in self.study.trials]

    def _validate_vocs(self, vocs: kinds.VOCS) -> None:
        if not isinstance(vocs, kinds.VOCS):
            raise ValueError(f"vocs must be a gest_api.vocs.VOCS, not {vocs!r:.80}.")
        if not vocs.objectives:
            raise ValueError('The VOCS needs an objective, such as {"mass": "MINIMIZE"}.')
        for name, objective in vocs.objectives.items():
            if not isinstance(objective, kinds.MinimizeObjective | kinds.MaximizeObjective):
                raise ValueError(f"The objective {name!r} must be MINIMIZE or MAXIMIZE.")
        for name, variable in vocs.variables.items():
            if isinstance(variable, kinds.ContextualVariable):
                raise ValueError(
                    f"The variable {name!r} is contextual, but this generator chooses every "
                    "variable. Give it bounds, or make it a constant."
                )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly that many points, each chosen with the pending ones in mind."""
        count = self.batch_size if num_points is None else num_points
        count = whole_number(count, "num_points", least=0)
        trials = map(self.study._store.trial, self._unsent)
        batch = [t for t in trials if t.state == "pending" and t.eligible and not t.excluded]
        try:
            while len(batch) < count:
                batch.append(self.study.ask())
        except Exhausted:
            left = counted(len(batch), "untried design")
            raise ValueError(f"The design space has {left} left, and not {count}.") from None
        finally:
            self._unsent = [trial.id for trial in batch]
        del self._unsent[:count]
        return [self._point(trial) for trial in batch[:count]]

    def ingest(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Store results. One without `_id` may come from anywhere; NaN marks a failed one."""
        trials = self.study.trials
        read = [(point, self._design(point), _trial(point, trials)) for point in results]
        pending = {trial.id: trial for trial in trials if trial.state == "pending"}
        others, replaced = [], []
        for point, params, trial in read:
            candidates = [trial] if trial else pending.values()
            own = next((t for t in candidates if self._is_same(t.params, params)), None)
            if own is None:
                outputs = self._outputs(point).items()
                others.append(params | {n + k: x for n, v in outputs for k, x in leaves(v).items()})
                if trial and trial.state == "pending":
                    replaced.append(trial)
            elif _has_crashed(point):
                self.study.fail(own, str(point.get("xopt_error_str", "")).strip().split("\n")[-1])
            else:
                self.study.tell(own, self._outputs(point))
            if own:
                pending.pop(own.id, None)
        if others:
            self.study.add(pd.DataFrame(others))
        for trial in replaced:  # it was evaluated at another point than the suggested one
            self.study.exclude(trial)

    def _point(self, trial: Trial) -> dict[str, Any]:
        point = dict(trial.params)
        for name, variable in self.vocs.variables.items():
            if shape := _dtype(variable).shape:
                point[name] = np.reshape(point[name], shape)
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return point | constants | {"_id": trial.id}

    def _design(self, point: Mapping[str, Any]) -> dict[str, Any]:
        problem = self.study._formulation
        given = {name: point[name] for name in self.vocs.variables if name in point}
        vectors = {n: np.ravel(given[n]).tolist() for n in problem.declared.vectors if n in given}
        return problem.coerce(given | vectors)

    def _outputs(self, point: Mapping[str, Any]) -> dict[str, Any]:
        names = [name for name in self.vocs.output_names if name not in self.vocs.variables]
        if _has_crashed(point):
            return dict.fromkeys(names, math.nan)
        outputs = {name: point[name] for name in names if name in point}
        return {n: np.ravel(v).tolist() if np.ndim(v) else v for n, v in outputs.items()}

    def _is_same(self, sent: Mapping[str, Any], params: Mapping[str, Any]) -> bool:
        problem = self.study._formulation
        flat = problem.declared.flat(sent)
        return all(
            math.isclose(value, params[name], rel_tol=_SAME / 8, abs_tol=_SAME * (v.high - v.low))
            if isinstance(v := problem.variables[name], Real)
            else value == params[name]
            for name, value in flat.items()
        )


def _trial(point: Mapping[str, Any], trials: list[Trial]) -> Trial | None:
    """Find a result's trial. A table may have made its id a float, or NaN if it is absent."""
    number: Any = point.get("_id")
    if is_missing(number) or number != number:
        return None
    if not is_number(number) or number not in range(len(trials)):
        raise ValueError(
            f"This generator has suggested no point with the _id {number!r:.80}. Leave _id out of "
            "points that come from elsewhere."
        )
    return trials[int(number)]


def _has_crashed(point: Mapping[str, Any]) -> bool:
    """Tell whether Xopt reports an error, in which case it gives no outputs."""
    return point.get("xopt_error") in (True, np.True_)


def _problem(vocs: kinds.VOCS, failure_values: Iterable[float] | None) -> Formulation:
    variables = {}
    for name, variable in vocs.variables.items():
        try:
            variables[name] = _variable(variable)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Variable {name!r}: {error}") from None
    constraints = []
    for name, limit in vocs.constraints.items():
        if isinstance(limit, kinds.BoundsConstraint):
            constraints += limits(name, ">=", limit.range[0]) + limits(name, "<=", limit.range[1])
        else:
            is_upper = isinstance(limit, kinds.LessThanConstraint)
            constraints += limits(name, "<" if is_upper else ">", limit.value)
    maximised = {n: isinstance(o, kinds.MaximizeObjective) for n, o in vocs.objectives.items()}
    defaults = {
        name: [default] * size if (size := variables[name].size) else default
        for name, variable in vocs.variables.items()
        if (default := variable.default_value) is not None
    }
    baseline = defaults if len(defaults) == len(variables) else None
    return Formulation(
        variables,
        constraints=constraints,
        failure_values=failure_values,
        baseline=baseline,
        **goals(maximised),
    )


def _variable(variable: Any) -> Variable:
    dtype = _dtype(variable)
    size = math.prod(dtype.shape) if dtype.shape else None
    if isinstance(variable, kinds.DiscreteVariable):
        values = sorted(variable.values, key=str)  # a set's order differs between processes
        are_numbers = all(is_number(value) for value in values)
        return (Discrete if are_numbers else Categorical)(values, size=size)
    low, high = variable.domain
    if dtype.base.kind in "iu" and math.isfinite(high - low):
        return Integer(math.ceil(low), math.floor(high), size=size)
    return Real(low, high, size=size)


def _dtype(variable: Any) -> np.dtype:
    """Read a dtype as libEnsemble does: a type, a shape, or a type and a shape."""
    given = variable.dtype or float
    is_shape = isinstance(given, tuple) and isinstance(given[0], int)
    return np.dtype((float, given) if is_shape else given)
