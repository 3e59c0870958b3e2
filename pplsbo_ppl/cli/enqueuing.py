"""`enqueue`: a design of the user's, or the report's safer one, to be simulated next."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from pplsbo_ppl.api.contexts import in_context
from pplsbo_ppl.api.study import Study
from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.results import tolerances_of
from pplsbo_ppl.cli.source import Source
from pplsbo_ppl.errors import Unavailable, counted, suggest
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.variables import Categorical, Variable
from pplsbo_ppl.run.progress import say


def enqueue(arguments: Namespace) -> int:
    if arguments.tolerance and not arguments.safer:
        raise ValueError("--tolerance goes only with --safer.")
    if not (arguments.values or arguments.safer or arguments.trial is not None):
        raise ValueError("Give the design as NAME=VALUE for each variable, --trial ID, or --safer.")
    source = Source.of(arguments)
    reader = source.for_results() if arguments.safer or arguments.trial is not None else None
    params: dict[str, Any] = {}
    if reader:
        if arguments.trial is not None:
            with reader._store.reading():
                trial = reader._store.find(arguments.trial).trial
            params = reader._formulation.design_of(trial.params)
        if arguments.safer:
            params = _safer(reader, params or None, tolerances_of(arguments))
    study = source.for_results(commit=True, create=True)
    problem = study._formulation
    params |= _read_values(problem, arguments.values)
    if arguments.level is not None:
        if not problem.levels:
            raise ValueError("--level needs a variable of fidelity, and this study has none.")
        params[problem.levels.name] = arguments.level
    if arguments.case is not None:
        if not problem.cases:
            raise ValueError("--case needs a variable with cases, and this study has none.")
        params[problem.cases.name] = arguments.case
    designed = problem.designed
    design = designed.coerce({n: v for n, v in params.items() if n in designed.variables})
    context = {name: value for name, value in params.items() if name not in design}
    study.enqueue(_simulations(problem, design, context) if context else params)
    print(summary.design_block(designed.declared.nested(design) | context))
    waiting = counted(len(study._store.queue()), "simulation" if problem.has_contexts else "design")
    say(f"The queue holds {waiting}, which `run` or `ask` takes next. A run needs budget for that.")
    return exits.SUCCESS


def _simulations(
    problem: Formulation, design: dict[str, Any], context: dict[str, Any]
) -> list[dict[str, Any]]:
    """Return the design in the case that `context` gives, or else in each.

    An uncertain input that `context` leaves out is at its median.
    """
    cases = problem.cases
    if cases.is_named(context):
        return [in_context(problem, design) | cases.completed(context)]
    return [in_context(problem, design, case) | context for case in range(len(cases))]


def _safer(study: Study, design: dict[str, Any] | None, tolerances: Any) -> dict[str, Any]:
    """Return the flat params of the safer design that the report gives for these tolerances."""
    from pplsbo_ppl.analysis.decisions.questions import Questions
    from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
    from pplsbo_ppl.analysis.progress import featured_trial
    from pplsbo_ppl.report.robustness import find_robustness

    problem = study._formulation.designed
    if study._formulation.uncertainty:
        raise ValueError(
            "--safer is for studies without uncertain inputs or scatter. Here, raise the "
            "probability in the constraint and run again."
        )
    sizes = Tolerances.assumed(problem.region)
    if tolerances is not None:
        sizes = Tolerances.read(problem, tolerances)
    study._require_answer()
    snapshot = study._snapshot()
    if design is None:
        if (trial := featured_trial(snapshot)) is None or not trial.feasible:
            raise Unavailable("No design is feasible yet, so there is no safer one.")
        design = trial.params
    found = find_robustness(Questions(snapshot), sizes, problem.declared.nested(design))
    if found.robust is None or found.robust.params == found.params:
        raise ValueError(f"There is no safer design to simulate.\n{found}")
    return problem.declared.flat(found.robust.params)


def _read_values(problem: Formulation, words: Sequence[str]) -> dict[str, Any]:
    """Return flat params from words such as w=2.5, t=2,3,4 and t[0]=2."""
    params, vectors = {}, problem.declared.vectors
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        if not equals:
            raise ValueError(f"Write each value as NAME=VALUE, not {word!r:.80}.")
        given = {name: text}
        if name in vectors:
            given = problem.declared.flat({name: text.strip("[]").split(",")})
        for entry, own in given.items():
            if entry not in problem.variables:
                hint = suggest(entry, problem.declared.given)
                raise ValueError(f"There is no variable {entry!r}. {hint}")
            if entry in params:
                raise ValueError(f"{entry!r} is given twice.")
            params[entry] = _read_value(entry, own.strip(), problem.variables[entry])
    return params


def _read_value(name: str, text: str, variable: Variable) -> Any:
    is_choice = isinstance(variable, Categorical)
    if is_choice and variable.contains(variable.coerce(text)):
        return text
    if is_choice and text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} = {text!r:.80}, but it is {variable}.") from None
