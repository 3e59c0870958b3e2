"""`init` and `check`: before any budget is spent."""

import math
import shlex
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

import numpy as np

from pplsbo_ppl.api.study import Study
from pplsbo_ppl.api.study_file import StudyFile
from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.source import STUDY_FILE, Source, method_of
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.distributions import Distribution
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.measured import Observed
from pplsbo_ppl.problem.shapes import Shape, described, leaves
from pplsbo_ppl.problem.statement import Objective
from pplsbo_ppl.problem.variables import Variable
from pplsbo_ppl.report.wording import listed, plain
from pplsbo_ppl.run.numbers import ADVICE, ROW_ADVICE
from pplsbo_ppl.run.progress import broken_limits, duration, say
from pplsbo_ppl.run.rules.files import apply_rules
from pplsbo_ppl.run.solve import Solve
from pplsbo_ppl.run.units import Units
from pplsbo_ppl.run.workers import attempt
from pplsbo_ppl.store.trial import Trial


def init(arguments: Namespace) -> int:
    folder: Path = arguments.folder.expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder.")
    demo = files(__package__) / "demo"
    contents = {folder / name: (demo / name).read_bytes() for name in (STUDY_FILE, "solver.py")}
    for path in contents:
        if path.exists() or path.is_symlink():
            raise ValueError(f"{path} already exists. Nothing was written; name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    study = join([str(folder / STUDY_FILE)])
    say(f"Wrote {' and '.join(map(str, contents))}. Next:\n  pplsbo run {study}")
    return exits.SUCCESS


def check(arguments: Namespace) -> int:
    source = Source.of(arguments)
    file = source.study_file()
    options = file.study_options if arguments.no_simulate else file.search_options()
    study = Study(file.problem, **options)  # in memory: a check stores no trial
    simulator = file.simulator() if file.simulator_table else None
    print(_understanding(file, study), flush=True)
    if source.stored():
        print(f"Stored trials: {summary.tally(source.for_results().trials)}", flush=True)
    if simulator is None:
        say("There is no [simulator] to try. Use ask and tell, or add one.")
        return exits.SUCCESS
    for warning in simulator._warnings(file.problem):
        say(f"Warning: {warning}")
    simulator._refuse_mistakes(file.problem, file.run_options.get("workers", 1) > 1)
    levels, case = file.problem.levels, _case_to_try(file.problem, arguments.case)
    shapes: Mapping[str, Shape] = {}
    for level in _levels_to_try(file.problem, arguments.level):
        study = _one_design(file)
        trial = study.ask_batch(case + 1)[-1]  # the first design goes to each case in turn
        folder = source.folder.absolute() / ("check" if level == levels.last else f"check{level}")
        solve = simulator.solve(levels.at(trial.params, level), folder, trial.id, file.problem)
        if not arguments.no_simulate:
            _try_once(solve, study, trial)
            _compare_shapes(shapes, study._formulation.needed)
            shapes = study._formulation.needed
        elif solve.reader.rules and folder.is_dir():
            say(f"Trying the rules on the files that the last check left in {folder}")
            _show_rules(solve)
    return exits.SUCCESS


def _levels_to_try(problem: Formulation, name: str | None) -> list[int]:
    """Return the level that is named, or else each that a run may simulate, cheapest first."""
    levels = problem.levels
    if name is None:
        return [level for level, cost in enumerate(levels.costs) if cost < math.inf]
    if not isinstance(variable := problem.variables.get(levels.name), Fidelity):
        raise ValueError("--level needs a variable such as mesh = { fidelity = { ... } }.")
    return [levels.values.index(variable.known(name))]


def _case_to_try(problem: Formulation, name: str | None) -> int:
    if name is None:
        return 0
    if not problem.cases:
        raise ValueError("--case needs a variable such as corner = { cases = [...] }.")
    return problem.cases.known(name)


def _compare_shapes(cheaper: Mapping[str, Shape], dearer: Mapping[str, Shape]) -> None:
    for name, shape in cheaper.items():
        if set(shape) != set(dearer[name]):
            raise ValueError(
                f"The output {name!r} has {described(shape)} at one level, and "
                f"{described(dearer[name])} at the next. Every level must give the same entries, "
                "such as the largest stress in each part."
            )


def _understanding(file: StudyFile, study: Study) -> str:
    problem = file.problem
    designed, cases = problem.designed, problem.cases
    variables = [(name, _variable_text(given)) for name, given in problem.declared.written.items()]
    formulas = [
        (name, f"{plain(given, 400)}; {_source(problem, designed.derived[name])}")
        for name, given in problem.formulas.items()
    ]
    constraints = {str(known): "known: never broken" for known in designed.region.known}
    for constraint in designed.modelled:
        constraints.setdefault(constraint.text, _source(problem, constraint.expression))
    search = {"method": method_of(study), **file.run_options}
    parts = [_objective_text(problem, objective) for objective in problem.objectives]
    parts.append(summary.block("Variables", variables))
    if cases.variable.values[0]:
        texts = map(summary.value_text, cases.variable.values)
        parts.append(summary.block("Cases", zip(map(str, cases.names), texts, strict=True)))
    if problem.observed:
        parts.append(_observed_block(problem.observed))
    if formulas:
        parts.append(summary.block("Formulas", formulas))
    heading = "Constraints" if constraints else "Constraints: none"
    parts.append(summary.block(heading, constraints.items()))
    parts.append(summary.block("Search", ((key, str(value)) for key, value in search.items())))
    return "\n".join(parts)


def _observed_block(observed: Observed) -> str:
    rows = []
    for name, measured in observed.measured.items():
        values = list(leaves(measured.values).values())
        gaps = values.count(None)
        text = counted(len(values) - gaps, "value")
        if gaps:
            text += f" and {counted(gaps, 'gap')}"
        sd = measured.sd
        noise = f"learnt from {sd}" if isinstance(sd, Distribution) else summary.value_text(sd)
        rows.append((name, f"{text}; sd {plain(noise, 200)}"))
    return summary.block("Observed", rows)


def _objective_text(problem: Formulation, objective: Objective) -> str:
    if problem.observed:
        return "Calibration: find the posterior of the uncertain variables, given the data"
    goal, name = "maximise" if objective.sign < 0 else "minimise", plain(objective.name)
    if objective.name in problem.needed and not problem.has_contexts:
        return f"Objective: {goal} the simulator's {name}"
    return f"Objective: {goal} {name}; {_source(problem, objective.expression)}"


def _variable_text(variable: Variable) -> str:
    if isinstance(variable, Fidelity):
        costs = ("never run" if cost is None else f"cost {cost:g}" for cost in variable.costs)
        levels = (f"{level} ({cost})" for level, cost in zip(variable.choices, costs, strict=True))
        return plain(f"levels of fidelity: {', '.join(levels)}", 400)
    if variable.size is None:
        return plain(variable, 400)
    kinds = [str(entry) for entry in variable.entries()]
    each = f"each {kinds[0]}" if len(set(kinds)) == 1 else "; ".join(kinds)
    return plain(f"{counted(variable.size, 'value')}: {each}", 400)


def _source(problem: Formulation, formula: Expression) -> str:
    """Say which of the simulator's outputs a formula needs."""
    statistics = [problem.statistics[name] for name in formula.names if name in problem.statistics]
    names = [name for each in (formula, *(s.argument for s in statistics)) for name in each.names]
    if problem.has_contexts:
        outputs = [problem.by_case[name][0] for name in names if name in problem.by_case]
    else:
        outputs = [name for name in names if name not in problem.variables]
    if not outputs:
        return "needs no simulation" if statistics else "exact: needs no simulation"
    return f"learnt: needs the simulator's {listed(list(dict.fromkeys(outputs)))}"


def _one_design(file: StudyFile) -> Study:
    """Return a study that starts with the user's first design, or else near the centre."""
    problem, region = file.problem, file.problem.designed.region
    if isinstance(own := file.study_options.get("init"), list):
        return Study(problem, init=own[:1])
    centre, taken = np.full((1, region.dim), 0.5), np.empty((0, region.dim))
    design = region.first_new(centre, taken, np.random.default_rng(0))
    return Study(problem, init=[region.params(design)])


def _try_once(solve: Solve, study: Study, trial: Trial) -> None:
    solve.prepare(collect=False)
    say(f"Trying the simulator once, in {solve.folder}")
    print(f"\nTest design\n{summary.design_block(solve.design)}", flush=True)
    started = time.monotonic()
    answer = attempt(solve)
    seconds = duration(time.monotonic() - started)
    if solve.reader.rules:
        _show_rules(solve, answer.error)
    if answer.error is not None:
        advice = ""
        if "wrote no output.json" in str(answer.error):
            advice = (
                "\nIf it writes its results elsewhere, name that file under [simulator], as in "
                'output = "results.txt". What it prints is in output = "stdout.log".'
            )
        raise ValueError(f"The simulator gave no result: {answer.error}{advice}")
    print(summary.outputs_block(study._formulation, answer.outputs), flush=True)
    Units([]).check(answer.outputs, study._formulation)
    try:
        trial = study.tell(trial, answer.outputs)
    except TypeError as error:
        raise ValueError(f"{error} {ADVICE} {ROW_ADVICE}") from None
    if trial.state == "failed":
        raise ValueError(f"The simulator ran, but {trial.error}; logs in {solve.folder}")
    if derived := [name for name in study._formulation.derived if name in trial.outputs]:
        rows = ((name, summary.value_text(trial.outputs[name])) for name in derived)
        print(summary.block("Formulas", rows))
    broken = broken_limits(study._formulation, trial)
    verdict = f" This design breaks {listed(broken)}." if broken else " This design is feasible."
    if not broken and (study._formulation.has_contexts or study._formulation.observed):
        verdict = ""  # one simulation cannot show that
    print(f"The simulator works, and took {seconds}.{verdict}")


def _show_rules(solve: Solve, error: Exception | None = None) -> None:
    """Print what each rule found and where. Without an `error` to tell, raise if one failed."""
    findings = apply_rules(solve.reader.rules, solve.folder)
    rows = []
    for name, found in findings.items():
        if isinstance(found, str):
            rows.append((name, f"nothing: {plain(found, 600)}"))
            continue
        rows.append((name, summary.value_text(found.value)))
        file = plain(solve.reader.rules[name].file)
        if found.absence:
            rows.append(("", f"the default, since {plain(found.absence, 600)}"))
            continue
        unit = "row" if solve.reader.rules[name].pattern is None else "line"
        rows.append(("", f"from {counted(found.rows, unit)} of {file}"))
        rows += [("", f"line {n}: {plain(quote, 160)}") for n, quote in found.quotes.items()]
    print(summary.block("Rules", rows), flush=True)
    empty = [name for name, found in findings.items() if isinstance(found, str)]
    if empty and error is None:
        raise ValueError(
            f"Nothing was found for {listed(empty)}. Correct the rule, and try it on the same "
            f"files, in {solve.folder}, with --no-simulate."
        )
