"""An external program as the simulator."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.run import dakota, mistakes
from pplsbo_ppl.run.digests import Difference, Digests, Inputs, digest
from pplsbo_ppl.run.limits import MAX_TEMPLATE_BYTES
from pplsbo_ppl.run.outcome import Mismatch
from pplsbo_ppl.run.reader import Reader
from pplsbo_ppl.run.results import parse_outputs
from pplsbo_ppl.run.rows import taken_as_vectors
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.solve import Solve
from pplsbo_ppl.run.templates import (
    Template,
    central_values,
    design_values,
    fill_argument,
    unfilled,
)

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

FORMATS = ("json", "dakota", "aprepro")
CONVENTIONS = ("pplsbo", "dakota")
RETRY_CODE = 75  # EX_TEMPFAIL in sysexits.h
RESULTS = ""  # stands for the results file, among the names of the outputs that have rules

_Path = str | os.PathLike[str]


class Command:
    """A program that is run once for each design, with no shell, in a folder of its own.

    In the arguments and templates, `{input}` is the file of the variables, `{output}` the file
    for the outputs, `{study}` the folder `study`, `{id}` the trial's id, and `{name}` or
    `{name:.3f}` a variable or a formula. Of a vector, `{t[0]}` is an entry and `{t|, }` all.

    Args:
        command: the program and its arguments.
        timeout: seconds after which its process tree is ended and the trial fails.
        templates: files to fill in for each trial, as {name in the trial's folder: source}, or
            a list of sources that keep their names.
        links: files and folders, such as a mesh, to link into each trial's folder as they are.
        output: the file in the trial's folder to read; "stdout.log" is what the program printed.
        outputs: rules that pick outputs from the solver's own text files, by output, such as
            {"mass": {"file": "job.log", "pattern": "Total mass ="}}.
        format: "json" writes the variables as JSON, and reads JSON or `name = value` lines.
            "dakota" and "aprepro" are Dakota's two kinds of parameters file, with its results file.
        responses: for Dakota's formats, the outputs in the order in which the driver writes them.
            "stress[0:12]" stands for the twelve entries of a vector.
        conventions: for Dakota's formats, "dakota" orders the variables by kind, and ignores exit
            codes other than 255, as Dakota does. "pplsbo" keeps the study's order, and needs 0.
        retry_codes: exit codes that mean "not the design's fault; try again".
        study: the folder that `{study}` and relative templates and links refer to.
    """

    def __init__(
        self,
        command: Sequence[_Path],
        *,
        timeout: float | None = None,
        templates: Mapping[str, _Path] | Sequence[_Path] = (),
        links: Sequence[_Path] = (),
        output: str | None = None,
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        format: str = "json",
        responses: Sequence[str] = (),
        conventions: str = "pplsbo",
        retry_codes: Sequence[int] = (RETRY_CODE,),
        study: _Path = ".",
    ) -> None:
        self._arguments = _arguments(command)
        self._timeout = _timeout(timeout)
        if format not in FORMATS:
            raise ValueError(f"format cannot be {format!r}. {suggest(format, FORMATS)}")
        self._format = format
        named = _list_of(str, responses, "responses", '["mass", "stress"]')
        self._responses = dakota.expanded(named)
        if format != "json" and not responses:
            raise ValueError("responses must name the driver's outputs, in the order it writes.")
        if format == "json" and responses:
            raise ValueError('responses is only for format = "dakota" or "aprepro".')
        if conventions not in CONVENTIONS:
            hint = suggest(conventions, CONVENTIONS)
            raise ValueError(f"conventions cannot be {conventions!r}. {hint}")
        self._as_dakota = conventions == "dakota"
        if format == "json" and self._as_dakota:
            raise ValueError('conventions is only for format = "dakota" or "aprepro".')
        self._retry_codes = _list_of(int, retry_codes, "retry_codes", "[75]")
        if 0 in self._retry_codes:
            raise ValueError("retry_codes cannot hold 0, which means success.")
        self._study = Path(study).absolute()
        self._input = "input.json" if format == "json" else "params.in"
        default = "output.json" if format == "json" else "results.out"
        self._output = default if output is None else _inside("output", output)
        rules = _rules(outputs, "stdout.log" if output is None else self._output)
        as_driver = partial(dakota.read_results, responses=self._responses)
        self._reader = Reader(self._output, parse_outputs if format == "json" else as_driver, rules)
        # For each output, a digest of how it is read.
        sources: dict[str, Any] = {RESULTS: self._output}
        sources |= {name: [self._output, place] for place, name in enumerate(self._responses)}
        sources |= {n: {**rule, "file": rules[n].file} for n, rule in (outputs or {}).items()}
        self._reading = {name: _digest_of(source) for name, source in sources.items()}
        self._templates = _read_templates(templates, self._study)
        self._links = _paths("links", links, self._study)
        names = [self._input, self._output, *self._templates, *(p.name for p in self._links)]
        names += {"stdout.log", "stderr.log"} - {self._output}
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"The input, the output, the logs, templates and links use {twice[0]!r} twice."
            )

    def __repr__(self) -> str:
        return f"Command({list(self._arguments)!r})"

    def _refuse_mistakes(self, problem: Formulation, is_parallel: bool) -> None:
        """Raise a Mismatch for what would give wrong results although the command seems to work."""
        if is_parallel and (shared := self._linked_results()):
            raise Mismatch(
                f"Every trial shares {shared[0]} through a link, so trials that run at the same "
                "time would read each other's results. Have the solver write it in the trial's "
                "own folder, list it under templates to give each trial a copy, or use one worker."
            )
        mistakes.refuse_rounding(self._texts(), problem)
        if self._format == "json":  # a Dakota driver gets every value, and may fill in braces
            mistakes.refuse_idle_variables(self._texts(), problem)

    def _texts(self) -> dict[str, str]:
        """Return all that has placeholders, by what a message calls it."""
        texts = {f"The template for {name}": t.text for name, t in self._templates.items()}
        return {"The command": "\n".join(self._arguments), **texts}

    def _linked_results(self) -> list[str]:
        links = {link.name for link in self._links}
        return [file for file in self._reader.files if PurePath(file).parts[0] in links]

    def _warnings(self, problem: Formulation) -> list[str]:
        """Return what may give wrong results, but is not sure enough to refuse."""
        found, variables = [], problem.variables
        own = central_values(problem)
        known = own | dict.fromkeys(["input", "output", "study", "id"], "")
        for where, text in self._texts().items():
            if left := unfilled(text, known, own):
                others = f" and {len(left) - 3} more" if len(left) > 3 else ""
                found.append(
                    f"{where} has {', '.join(left[:3])}{others}, which the solver will get as "
                    "written: only a name, or a name and a format, is filled in. For arithmetic, "
                    "name a formula under [formulas], and put that name in the braces."
                )
        if self._format != "json" and not self._as_dakota:
            theirs = dakota.in_order(variables)
            if theirs != list(variables):
                found.append(
                    f"Dakota would write the variables in the order {', '.join(theirs)}, and here "
                    "they come in the study's. If the driver reads them by position, set "
                    'conventions = "dakota".'
                )
        if shared := self._linked_results():
            found.append(f"Every trial shares {shared[0]} through a link, so use only one worker.")
        if PurePath(self._arguments[0]).name == "sbatch":
            found.append(
                "sbatch does not tell whether a job was cancelled, so an unfinished result can "
                'pass for a good one. Start the command with "pplsbo", "sbatch" instead.'
            )
        return found

    def solve(
        self, design: Mapping[str, Any], folder: Path, trial: int, problem: Formulation
    ) -> Solve:
        """Return the job for one design, not yet started. The evaluation loop calls this."""
        here = folder if self._format == "json" else Path()  # Dakota passes bare names
        values = {
            **design_values(design, problem),
            "input": here / self._input,
            "output": here / self._output,
            "study": self._study,
            "id": trial,
        }
        flat = problem.declared.flat(design)
        if self._format == "json":
            files = {self._input: (json.dumps(dict(design), indent=2) + "\n").encode()}
        else:
            aprepro = self._format == "aprepro"
            kinds = problem.variables if self._as_dakota else None
            text = dakota.write_parameters(flat, self._responses, trial, aprepro, kinds)
            files = {self._input: text.encode(errors="surrogateescape")}
        for name, template in self._templates.items():
            files[name] = template.filled(values, f"The template for {name}")
        return Solve(
            folder=folder,
            design=dict(design),
            arguments=tuple(a for word in self._arguments for a in fill_argument(word, values)),
            files=files,
            links=tuple(map(str, self._links)),
            reader=self._reader_for(problem),
            needed=tuple(problem.in_case(problem.cases.of(flat)).needed),
            timeout=self._timeout,
            retry_codes=self._retry_codes,
            advice=self._advice(files),
            is_driver=self._format != "json",
            ignores_codes=self._as_dakota,
            given=self._digests(design, folder, trial, problem),
            input_files=tuple(self._inputs.files(design, trial, problem)),
        )

    @cached_property
    def _inputs(self) -> Inputs:
        texts = {name: template.text for name, template in self._templates.items()}
        places = {"input": "{input}", "output": "{output}", "study": self._study}
        return Inputs(self._words(), texts, self._links, places, self._sources())

    def _words(self) -> Sequence[str]:
        """Return the command as far as it bears on the results."""
        return self._arguments

    def _sources(self) -> Sequence[Path]:
        """Return the files that it runs although no argument gives their paths."""
        return ()

    def _digests(
        self, design: Mapping[str, Any], folder: Path | None, trial: int, problem: Formulation
    ) -> Digests:
        """Return the digests of what the solver would be given today."""
        digests = self._inputs.digests(design, folder, trial, problem)
        return digests | {"input": self._parameters_digest(design, problem, ())}

    def _difference(
        self,
        then: Digests,
        design: Mapping[str, Any],
        folder: Path | None,
        trial: int,
        problem: Formulation,
        assumed: Collection[str] = (),
    ) -> Difference | None:
        """Return how today's input differs from `then`. `assumed` are the newer variables."""
        today = (self._parameters_digest(design, problem, newer) for newer in (assumed, ()))
        if then["input"] not in today:
            return Difference("the parameters file differs in its format or its order")
        return self._inputs.difference(then, design, folder, trial, problem, assumed)

    def _parameters_digest(
        self, design: Mapping[str, Any], problem: Formulation, left_out: Collection[str]
    ) -> str | None:
        """Return a digest of the values in order, since Dakota's drivers may go by position."""
        if self._format == "json":
            return None
        flat = problem.declared.flat(design)
        order = dakota.in_order(problem.variables) if self._as_dakota else flat
        values = [flat[name] for name in order if name not in left_out]
        return _digest_of([self._format, [v if isinstance(v, str) else float(v) for v in values]])

    def _shared_files(self, folder: Path, linked: Collection[str] = ()) -> list[str]:
        """Return the files to be read that lie behind a link, of today or among `linked`."""
        links = {*linked, *(link.name for link in self._links)}
        return [
            file
            for file in self._reader.files
            if PurePath(file).parts[0] in links
            or not Path(os.path.realpath(folder / file)).is_relative_to(os.path.realpath(folder))
        ]

    def _reader_for(self, problem: Formulation) -> Reader:
        if self._format != "json":
            return self._reader
        return replace(
            self._reader, parse=partial(parse_outputs, vectors=taken_as_vectors(problem))
        )

    def _advice(self, written: Collection[str]) -> str:
        """Return advice on a file that is named as if the command ran beside it, a common slip."""
        present = {*written, self._output, *(link.name for link in self._links)}
        for word in self._arguments:
            path = PurePath(word)
            is_absent = not path.anchor and not present & {str(path), *path.parts[:1]}
            if is_absent and os.path.isfile(self._study / path):  # noqa: PTH113  (never raises)
                return (
                    f"The command runs in the trial's own folder, so {word!r} should probably be "
                    f"'{{study}}/{path}'."
                )
        return ""


def _digest_of(data: Any) -> str:
    return digest([json.dumps(data, sort_keys=True, default=str).encode()])


def _list_of(kind: Any, items: object, name: str, example: str) -> tuple[Any, ...]:
    if not isinstance(items, list | tuple) or not all(
        isinstance(item, kind) and not isinstance(item, bool) for item in items
    ):
        raise TypeError(f"{name} must be a list such as {example}, not {items!r}.")
    return tuple(items)


def _arguments(command: object) -> tuple[str, ...]:
    example = '["solver", "{input}", "{output}"] (no shell splits it)'
    words = tuple(map(str, _list_of(str | os.PathLike | int | float, command, "command", example)))
    if not words or not words[0] or any("\0" in word for word in words):
        raise ValueError(f"command must name a program and hold no NUL, as in {example}.")
    return words


def _timeout(seconds: object) -> float | None:
    if seconds is None:
        return None
    if isinstance(seconds, bool) or not isinstance(seconds, int | float):
        raise TypeError(f"timeout must be a number of seconds, not {seconds!r}.")
    if not seconds > 0:
        raise ValueError(f"timeout must be more than 0 seconds, not {seconds!r}.")
    return None if seconds == math.inf else seconds


def _inside(key: str, name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{key} must name a file, not {name!r}.")
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts or "\0" in name:
        raise ValueError(f"{key} must name a file inside the trial's folder, not {name!r}.")
    return str(path)


def _rules(given: object, default_file: str) -> dict[str, Rule]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            'outputs must be a table of rules, such as mass = { pattern = "Total mass =" }, not '
            f"{given!r:.80}. To name one results file, use output."
        )
    rules = {}
    for name, table in (given or {}).items():
        try:
            rule = Rule.of(table, default_file)
            rules[name] = replace(rule, file=_inside("file", rule.file))
        except (TypeError, ValueError) as error:
            raise type(error)(f"outputs.{name}: {error}") from None
    return rules


def _paths(key: str, sources: object, study: Path) -> list[Path]:
    listed = _list_of(str | os.PathLike, sources, key, '["deck.inp"]')
    paths = [study / str(source).replace("{study}", str(study)) for source in listed]
    for path in paths:
        if not path.exists():
            raise ValueError(f"{key} names {path}, which does not exist.")
    return paths


def _read_templates(templates: object, study: Path) -> dict[str, Template]:
    sources = list(templates.values()) if isinstance(templates, Mapping) else templates
    paths = _paths("templates", sources, study)
    names = list(templates) if isinstance(templates, Mapping) else [path.name for path in paths]
    if len(set(names)) < len(names):
        raise ValueError("templates has two files of one name. Give a table of names and sources.")
    texts = {}
    for name, path in zip(names, paths, strict=True):
        if not path.is_file():
            raise ValueError(f"templates names {path}, which is not a file.")
        if path.stat().st_size > MAX_TEMPLATE_BYTES:
            raise ValueError(f"templates names {path}, which is over {MAX_TEMPLATE_BYTES:,} bytes.")
        texts[_inside("templates", name)] = Template.of(path.read_bytes())
    return texts
