"""A problem as the plain data that a study stores. See docs/stored-format.md.

Of a Python function only the name survives. A formula that was one comes back as an output, whose
values the trials have kept.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.problem.cases import Cases
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.measured import Observed
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Variable

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

LABELS = ("title", "units", "baseline")  # these change how no trial is judged
_KINDS: dict[str, Any] = {
    "real": Real,
    "integer": Integer,
    "discrete": Discrete,
    "categorical": Categorical,
    "fidelity": Fidelity,
    "cases": Cases,
    "uncertain": Uncertain,
}
_KIND_NAMES = {kind: name for name, kind in _KINDS.items()}


def problem_data(problem: Formulation) -> dict[str, Any]:
    """Return the problem in a form that JSON can hold."""
    written = problem.declared.written
    data = {
        "variables": [_variable_data(name, variable) for name, variable in written.items()],
        "objective": problem.objective,
        "maximize": problem.maximize,
        "constraints": [each for each in problem.constraints if isinstance(each, str)],
        "functions": [str(function) for function in problem.functions],
    }
    if problem.observed:
        data["observed"] = problem.observed.to_data()
    if problem.failure_values is not None:
        data["failure_values"] = list(problem.failure_values)
    formulas = {name: None if callable(f) else f for name, f in problem.formulas.items()}
    optional: dict[str, Any] = {"formulas": formulas | dict.fromkeys(problem.absent)}
    optional |= {key: getattr(problem, key) for key in LABELS}
    if len(problem.objectives) > 1:
        optional["objectives"] = problem.directions
    return data | {key: value for key, value in optional.items() if value}


def problem_arguments(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of the Formulation that `problem_data` described."""
    arguments = {"maximize" if data["maximize"] else "minimize": data["objective"]}
    arguments |= data.get("objectives", {})
    as_stored = (*LABELS, "constraints", "failure_values")
    arguments |= {key: data[key] for key in as_stored if key in data}
    if "observed" in data:
        arguments |= {"minimize": None, "observed": Observed.from_data(data["observed"])}
    formulas = data.get("formulas", {})
    return arguments | {
        "variables": {each["name"]: _variable_from(each) for each in data["variables"]},
        "formulas": {name: text for name, text in formulas.items() if text is not None},
        "absent": [name for name, text in formulas.items() if text is None],
    }


def _variable_data(name: str, variable: Variable) -> dict[str, Any]:
    data = {"name": name, "kind": _KIND_NAMES[type(variable)]}
    if isinstance(variable, Uncertain):
        return data | variable.to_data()
    fields = {f.name: getattr(variable, f.name) for f in dataclasses.fields(variable) if f.compare}
    if fields.get("scatter"):
        fields["scatter"] = fields["scatter"].to_data()
    given = {key: value for key, value in fields.items() if value is not None}
    return data | {key: list(v) if isinstance(v, tuple) else v for key, v in given.items()}


def _variable_from(data: Mapping[str, Any]) -> Variable:
    kind = _KINDS[data["kind"]]
    fields = {key: value for key, value in data.items() if key not in ("name", "kind")}
    if kind is Fidelity:
        return Fidelity(dict(zip(fields["choices"], fields["costs"], strict=True)))
    if kind is Cases:
        return Cases(dict(zip(fields["choices"], fields["values"], strict=True)))
    if kind is Uncertain:
        return Uncertain.from_data(fields)
    return kind(**fields)
