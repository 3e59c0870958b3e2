"""The declared units, for every name that a table may hold."""

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.report.wording import plain

_KEEP_A_UNIT = {"abs", "max", "min", "negate", "+", "-"}


def units_of(problem: Problem) -> dict[str, str]:
    """By the name of a variable or a quantity, or a constraint's text. Only those that have one."""
    if not problem.units:
        return {}
    units = {name: problem.unit(name) for name in (*problem.variables, *problem.outputs)}
    for constraint in problem.written_limits:
        name = constraint.expression.label
        units[name] = units[constraint.text] = _unit(problem, name, constraint.expression)
    units |= {o.name: _unit(problem, o.name, o.expression) for o in problem.objectives}
    return {name: plain(unit, 24) for name, unit in units.items() if unit}


def _unit(problem: Problem, name: str, formula: Expression) -> str:
    """A formula such as `max(stress)` has the unit that all its names share."""
    shared = set(map(problem.unit, formula.names))
    keeps = len(shared) == 1 and formula.operations <= _KEEP_A_UNIT
    return problem.unit(name) or (shared.pop() if keeps else "")
