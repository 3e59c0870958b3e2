"""Reading a study file. Every mistake is reported with the file and the key."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.api.file_tables import read_measured, read_variable
from pplsbo_ppl.api.loading import (
    SIMULATOR_KEYS,
    check_simulator,
    check_surrogate_names,
    load_simulator,
    load_surrogate,
)
from pplsbo_ppl.api.options import check_contexts, check_objectives, read_stale
from pplsbo_ppl.api.posteriors import Posteriors
from pplsbo_ppl.api.start import read_init
from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.problem.checks import finite_number, true_or_false, whole_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import MAX_TRIALS, MAX_VARIABLES, check_limit
from pplsbo_ppl.problem.stored import LABELS
from pplsbo_ppl.problem.variables import Variable
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.limits import MAX_SEED, MAX_WORKERS
from pplsbo_ppl.run.stopping import Margin, check_stops
from pplsbo_ppl.search.settings import STORED, Settings
from pplsbo_ppl.tables.decoding import decode

MAX_FILE_BYTES = 2_000_000
# TOML's parser needs time and memory that grow as the square of a dotted key's length.
_DEEP_KEY = re.compile(r"""(?m)(?:^[ \t]*\[{0,2}|[{,])(?:[ \t]*+[\w"'-]++[ \t]*+\.){50}""")

_KEYS = {
    "": [
        *LABELS,
        "minimize",
        "maximize",
        "constraints",
        "failure_values",
        "posterior",
        "variables",
        "observed",
        "formulas",
        "simulator",
        "search",
    ],
    "simulator": SIMULATOR_KEYS,
    "search": [
        "budget",
        "seed",
        "workers",
        "target",
        "patience",
        "headroom",
        "stale",
        "init",
        "noisy",
        "surrogate",
        *STORED,
    ],
}
# Keys that belong above the first section, and easily end up under one.
_MISPLACED = {"minimize", "maximize", "constraints", "failure_values"}
_COUNTS = {  # the least and the most
    "budget": (1, MAX_TRIALS),
    "workers": (1, MAX_WORKERS),
    "patience": (1, MAX_TRIALS),
    "retries": (0, 1_000_000),
    "seed": (0, MAX_SEED),
}


class StudyFileError(ValueError):
    """A mistake in a study file."""


@dataclass(frozen=True)
class StudyFile:
    path: Path
    problem: Formulation
    study_options: Mapping[str, Any]  # for Study(...)
    run_options: Mapping[str, Any]  # for Study.optimize(...)
    simulator_table: Mapping[str, Any]
    posteriors: Posteriors  # of the calibrations that it names
    surrogate_names: str | Mapping[str, str] | None = None  # such as "model.py:my_model"

    def search_options(self) -> dict[str, Any]:
        """Return `study_options` with the surrogate, which runs the user's code and loads JAX."""
        if self.surrogate_names is None:
            return dict(self.study_options)
        with _blame(f"{self.path}: search.surrogate"):
            surrogate = load_surrogate(self.surrogate_names, self.path.absolute().parent)
        return {**self.study_options, "surrogate": surrogate}

    def simulator(self) -> Command:
        """Build the simulator. It waits until now, since a reader may lack the solver's files."""
        with _blame(f"{self.path}: [simulator]"):
            return load_simulator(self.simulator_table, self.path.absolute().parent)


def read_study_file(path: Path, results: Path | None = None, renew: bool = False) -> StudyFile:
    """Read a study file. Unless `renew`, it takes the posteriors kept in the `results` folder."""
    home = path.absolute().parent
    with _blame(str(path)):
        data = _load(path)
        _check_keys(data, "")
        search, simulator = _section(data, "search"), _section(data, "simulator")
        check_simulator(simulator)
        posteriors = Posteriors(home, results or path.with_suffix(".results"), renew)
        problem = _problem(data, home, posteriors)
        run_options = _counts(search, "search") | _counts(simulator, "simulator")
        study_options = {"seed": run_options.pop("seed")} if "seed" in search else {}
        for key in filter(search.__contains__, STORED):
            with _blame(f"search.{key}"):
                settings = Settings(**{key: search[key]})
                settings.check(max(1, problem.designed.region.dim))
                check_objectives(problem, settings)
                check_contexts(problem, settings)
                study_options[key] = getattr(settings, key)
        if "init" in search:
            with _blame("search.init"):
                study_options["init"] = read_init(search["init"], problem.designed) or "auto"
        if "noisy" in search:
            study_options["noisy"] = true_or_false(search["noisy"], "search.noisy")
        with _blame("search.surrogate"):
            check_surrogate_names(search.get("surrogate"), problem)
        if "target" in search:
            run_options["target"] = finite_number(search["target"], "search.target")
            check_objectives(problem, target=search["target"])
        if "stale" in search:
            run_options["stale"] = read_stale(search["stale"], "search.stale")
        if "headroom" in search:
            Margin.of(search["headroom"], "search.headroom")
            check_objectives(problem, headroom=search["headroom"])
            run_options["headroom"] = search["headroom"]
        with _blame("[search]"):
            check_stops(problem, run_options)
    simulator.pop("retries", None)
    surrogate = search.get("surrogate")
    return StudyFile(path, problem, study_options, run_options, simulator, posteriors, surrogate)


@contextmanager
def _blame(where: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise StudyFileError(f"{where}: {error}") from None


def _load(path: Path) -> dict[str, Any]:
    if not path.is_file():
        folder = path if path.is_dir() else path.parent
        others = sorted(other.name for other in folder.glob("*.toml"))
        hint = suggest(path.name, others) if others else "`pplsbo init DIR` writes an example."
        fault = "This is a folder, not a" if path.is_dir() else "There is no such"
        raise ValueError(f"{fault} study file. {hint}")
    check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes in a study file")
    raw = path.read_bytes()
    try:
        text, encoding = decode(raw, errors="strict")
        if not encoding.startswith("utf"):  # TOML allows no code page, so say where this has one
            text = decode(raw, "utf-8", "strict").text
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    except RecursionError:
        raise ValueError("Its lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"This is not valid TOML: {error}.{_quoted_line(text, error)}") from None


def _quoted_line(text: str, error: tomllib.TOMLDecodeError) -> str:
    number = str(error).rpartition("at line ")[2].partition(",")[0]
    lines = text.split("\n")
    return f"\n  {lines[int(number) - 1].strip()[:200]}" if number.isdigit() else ""


def _check_keys(table: Mapping[str, Any], section: str) -> None:
    for key in table:
        if key not in _KEYS[section]:
            name = f"{section}.{key}".lstrip(".")
            hint = _where_it_belongs(key) or suggest(key, _KEYS[section])
            raise ValueError(f"Unknown key {name!r:.200}. {hint}")


def _where_it_belongs(key: str) -> str | None:
    for section, keys in _KEYS.items():
        if key in keys:
            return f"Move it {f'under [{section}]' if section else 'above the first [section]'}."
    return None


def _section(data: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = data.get(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a section, headed [{name}], not {table!r:.80}.")
    if name in _KEYS:
        _check_keys(table, name)
    return table


def _counts(table: Mapping[str, Any], section: str) -> dict[str, Any]:
    counts = {}
    for key, (least, most) in _COUNTS.items():
        if key in table:
            counts[key] = whole_number(table[key], f"{section}.{key}", least)
            if counts[key] > most:
                raise ValueError(f"{section}.{key} is over the limit of {most:,}.")
    return counts


def _variables(data: Mapping[str, Any], posteriors: Posteriors) -> dict[str, Variable]:
    table = _section(data, "variables")
    if not table:
        raise ValueError("It needs a [variables] section, with lines such as: width = [20, 70]")
    check_limit(len(table), MAX_VARIABLES, "variables")
    variables = {}
    for name, given in table.items():
        with _blame(f"variables.{name:.200}"):
            is_path = name == "posterior" and isinstance(given, str)
            if is_path or (name in _MISPLACED and name not in data):
                raise ValueError(f"This is not a variable. {_where_it_belongs(name)}")
            variables[name] = read_variable(name, given, posteriors)
    with _blame("posterior"):
        whole = posteriors.variables(data["posterior"]) if "posterior" in data else {}
        for name in filter(variables.__contains__, whole):
            raise ValueError(
                f"{name!r} is a parameter of that calibration, and under [variables] too. Remove "
                'it there, or take the parameters one by one, as in k = { posterior = "..." }.'
            )
    return variables | whole


def _observed(data: Mapping[str, Any], cases: CaseList, home: Path) -> dict[str, Any]:
    observed = {}
    for name, given in _section(data, "observed").items():
        with _blame(f"observed.{name:.200}"):
            if name in _MISPLACED and name not in data:
                raise ValueError(f"This is not an output. {_where_it_belongs(name)}")
            observed[name] = read_measured(name, given, cases, home)
    return observed


def _problem(data: Mapping[str, Any], home: Path, posteriors: Posteriors) -> Formulation:
    variables = _variables(data, posteriors)
    for name in _section(data, "formulas").keys() & _MISPLACED:
        raise ValueError(f"formulas.{name}: This is not a formula. {_where_it_belongs(name)}")
    goals = {key: data[key] for key in ("minimize", "maximize") if key in data}
    if not goals and "observed" not in data:
        raise ValueError('Name one objective, as in minimize = "mass" or maximize = "lift".')
    for key, goal in goals.items():
        if not all(isinstance(text, str) for text in (goal if isinstance(goal, list) else [goal])):
            raise ValueError(
                f"{key} must be an output's name, a formula, or a list of those, not {goal!r:.80}."
            )
    constraints = data.get("constraints", [])
    constraints = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(constraints, list) or not all(isinstance(c, str) for c in constraints):
        raise ValueError('constraints must be a list of texts, such as ["stress <= 250"].')
    given = {key: data[key] for key in (*LABELS, "failure_values") if key in data}
    if "observed" in data:
        given["observed"] = _observed(data, CaseList.among(variables), home)
    formulas = _section(data, "formulas")
    return Formulation(variables, constraints=constraints, formulas=formulas, **goals, **given)
