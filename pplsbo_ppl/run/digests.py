"""Digests of what a solver is given, which tell whether an earlier result still holds.

They leave out what differs without changing a result: where the folders are, how a template's
lines end, and a variable that is new since the trial, at the value that the trial is said to have.
"""

from __future__ import annotations

import hashlib
import itertools
import os
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pplsbo_ppl.problem.shapes import is_within
from pplsbo_ppl.run import templates
from pplsbo_ppl.run.sources import file_digest, is_script, named_files

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

Digests = dict[str, Any]  # JSON data, as docs/stored-format.md describes under `given`

_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?\d++)?(?![\w.])", re.A)
_EXACT_DIGITS = 15  # a float holds any whole number of this length
_MOST_MIXED = 3  # new variables, for which every mixture of the ways to add one is tried
_FILL, _ERASE, _DROP = _WAYS = ("fill", "erase", "drop")


class Difference(NamedTuple):
    reason: str  # it quotes no file and no argument, so it can go into a report
    template: str = ""  # the name of the one that differs
    argument: str = ""  # the first that differs


class InputFile(NamedTuple):
    kind: str  # "links" or "files", as in the digests
    name: str
    path: Path
    is_script: bool  # any other may be one that the solver writes


def digest(parts: Iterable[bytes]) -> str:
    summed = hashlib.sha256()
    for part in parts:
        summed.update(part)
    return summed.hexdigest()[:12]


class Inputs:
    """A command's words, templates and files. `design` is a trial's params, with its vectors.

    `sources` are files that it runs although no word gives their paths.
    """

    def __init__(
        self,
        words: Sequence[str],
        texts: Mapping[str, str],
        links: Sequence[Path],
        places: Mapping[str, Any],
        sources: Sequence[Path] = (),
    ) -> None:
        self._words, self._links, self._places = words, links, places
        self._decks = {name: _Deck(name, text) for name, text in texts.items()}
        self._sources = [str(path) for path in sources]

    def digests(
        self, design: Mapping[str, Any], folder: Path | None, trial: int, problem: Formulation
    ) -> Digests:
        """Return the digests of what the solver would be given today."""
        from pplsbo_ppl.store.provenance import rounded  # a function's process needs no NumPy

        values, computed = self._values(design, trial, problem), problem.computed(design)
        used = set().union(*(deck.names(values) for deck in self._decks.values()))
        used |= {name for word in self._words for name in templates.names_in(word, values)}
        formulas = [n for n in problem.formulas if any(is_within(name, n) for name in used)]
        arguments = (a for word in self._words for a in templates.fill_argument(word, values))
        return {
            "command": [self._spellings(argument, folder) for argument in arguments],
            "templates": {n: [d.exact(values), d.loose(values)] for n, d in self._decks.items()},
            **{kind: _digested(paths) for kind, paths in self._files(values).items()},
            "formulas": {name: rounded(computed[name]) for name in formulas},
        }

    def difference(
        self,
        then: Digests,
        design: Mapping[str, Any],
        folder: Path | None,
        trial: int,
        problem: Formulation,
        assumed: Collection[str],
    ) -> Difference | None:
        """Return how today's input differs from `then`. `assumed` are the newer variables."""
        values = self._values(design, trial, problem)
        newer = _Newer(values, problem, assumed, then["formulas"])
        if (argument := self._other_argument(then["command"], values, newer, folder)) is not None:
            return Difference("the command differs", argument=argument)
        files = self._files(values)
        for kind, now in (("template", self._decks), ("link", files["links"])):
            for name in sorted(now.keys() ^ then[f"{kind}s"].keys()):
                return Difference(f"the {kind} {name} is {'new' if name in now else 'gone'}")
        for name, deck in self._decks.items():
            exact, loose = then["templates"][name]
            if deck.exact(values) != exact and loose not in deck.before(values, newer):
                return Difference(f"the template {name} differs", template=name)
        for kind, called in (("links", "the linked file"), ("files", "the file")):
            for name, path in files[kind].items():
                if (was := then.get(kind, {}).get(name)) and file_digest(path) not in (None, was):
                    return Difference(f"{called} {name} differs")
        return None

    def files(
        self, design: Mapping[str, Any], trial: int, problem: Formulation
    ) -> Iterator[InputFile]:
        """Yield the links, and the files that the words and the templates name."""
        for kind, paths in self._files(self._values(design, trial, problem)).items():
            for name, path in paths.items():
                yield InputFile(kind, name, path, is_script(path))

    def _files(self, values: Mapping[str, Any]) -> dict[str, dict[str, Path]]:
        arguments = [a for word in self._words for a in templates.fill_argument(word, values)]
        lines = [line for deck in self._decks.values() for line in deck.with_paths(values)]
        named = named_files([*arguments, *self._sources], lines, self._places["study"], self._links)
        return {"links": {path.name: path for path in self._links}, "files": named}

    def _values(
        self, design: Mapping[str, Any], trial: int, problem: Formulation
    ) -> dict[str, Any]:
        from pplsbo_ppl.store.provenance import rounded

        values = templates.design_values(design, problem)
        own = {*design, *problem.variables}
        values = {name: value if name in own else rounded(value) for name, value in values.items()}
        return values | dict(self._places) | {"study": "{study}", "id": trial}

    def _other_argument(
        self,
        then: Sequence[list[str]],
        values: Mapping[str, Any],
        newer: _Newer,
        folder: Path | None,
    ) -> str | None:
        """Return the first argument that the trial did not have, or "" if one of its own is gone.

        An argument that passes a newer variable may be extra, and so may a flag just before it.
        """
        matched = {0}  # each count of the trial's arguments that today's can have accounted for
        for word, following in itertools.pairwise([*self._words, ""]):
            is_flag = word.startswith("-") and not templates.names_in(word, values)
            may_be_extra = bool(newer.among(following if is_flag else word))
            erased = templates.fill(newer.erased(word), newer.older_values, "The command")
            for argument in templates.fill_argument(word, values):
                now = set(self._spellings(argument, folder))
                if newer.among(word):
                    now.update(self._spellings(erased, folder))
                further = {n + 1 for n in matched if n < len(then) and now.intersection(then[n])}
                matched = further | matched if may_be_extra else further
                if not matched:
                    return argument
        return None if len(then) in matched else ""

    def _spellings(self, argument: str, folder: Path | None) -> list[str]:
        """Return the digests of the ways to write one argument. Equal arguments share one.

        A full path also counts by its way from the trial's folder, since both may be moved.
        """
        if argument in (sys.executable, "python3"):
            argument = "python"
        full = argument.replace("{study}", str(self._places["study"]))
        spellings = [argument, full]
        option = re.match(r"[-\w]+=|", full)
        assert option is not None
        if folder and Path(path := full[option.end() :]).is_absolute():
            with suppress(ValueError):  # on Windows, it is on another drive
                spellings.append(f"{option[0]}{{folder}}/{os.path.relpath(path, folder)}")
        return [digest([_loosely(spelling)]) for spelling in dict.fromkeys(spellings)]


class _Newer:
    """The variables that came after a trial, and the formulas that came with them."""

    def __init__(
        self,
        values: Mapping[str, Any],
        problem: Formulation,
        assumed: Collection[str],
        older_formulas: Collection[str],
    ) -> None:
        self._values, self._names, self._grown = values, set(assumed), set[str]()
        self.older_values = dict(values)  # in which a vector that has grown has its former entries
        for name, entries in problem.declared.vectors.items():
            older = [values[entry] for entry in entries if entry not in self._names]
            if not older:
                self._names.add(name)
            elif len(older) < len(entries):
                self._grown.add(name)
                self.older_values[name] = older
        for name in (problem.formulas.keys() & problem.derived.keys()) - set(older_formulas):
            if not self._names.isdisjoint(problem.derived[name].names):
                self._names.update(other for other in values if is_within(other, name))

    def among(self, text: str) -> frozenset[str]:
        """Return those that `text` has placeholders for, with each vector named whole."""
        names = templates.names_in(text, self._values) & (self._names | self._grown)
        return frozenset(name.partition("[")[0] for name in names)

    def are_alone_in(self, text: str) -> bool:
        return templates.names_in(text, self._values) <= self._names

    def erased(self, text: str) -> str:
        return templates.erased(text, self._values, self._names)


class _Deck:
    """A template, cut at the lines that may hold placeholders, so the rest is prepared once."""

    def __init__(self, name: str, text: str) -> None:
        self._where, self._text = f"The template for {name}", text

    def names(self, values: Mapping[str, Any]) -> set[str]:
        return {name for line in self._pieces[1::2] for name in templates.names_in(line, values)}

    def with_paths(self, values: Mapping[str, Any]) -> list[str]:
        """Return the filled lines that mention the study's folder."""
        lines = (line for line in self._pieces[1::2] if "{study}" in line)
        return [templates.fill(line, values, self._where) for line in lines]

    def exact(self, values: Mapping[str, Any]) -> str:
        """Return the digest of the filled text, but for the blanks at the ends of its lines."""
        return digest(_woven(self._exact, map(_exactly, self._filled(values))))

    def loose(self, values: Mapping[str, Any]) -> str:
        """Return the digest of its words and its numbers, however they are spaced and spelt."""
        return digest(_woven(self._loose, map(_loosely, self._filled(values))))

    def before(self, values: Mapping[str, Any], newer: _Newer) -> Iterator[str]:
        """Yield the loose digest of each text that this may have been before the newer variables.

        One may have taken a number's place, been added to a line, or come with a line of its own.
        """
        lines, filled = self._pieces[1::2], self._filled(values)
        groups = [newer.among(line) for line in lines]
        distinct = list(dict.fromkeys(filter(None, groups)))
        if not distinct:
            return
        forms = []
        for line, text, group in zip(lines, filled, groups, strict=True):
            form = {_FILL: _loosely(text)}
            if group:
                erased = templates.fill(newer.erased(line), newer.older_values, self._where)
                form[_ERASE] = _loosely(erased)
                form[_DROP] = b"" if newer.are_alone_in(line) else form[_ERASE]
            forms.append(form)
        mixtures: Iterable[Sequence[str]] = ([way] * len(distinct) for way in _WAYS)
        if len(distinct) <= _MOST_MIXED:
            mixtures = itertools.product(_WAYS, repeat=len(distinct))
        for mixture in mixtures:
            ways = dict(zip(distinct, mixture, strict=True))
            chosen = (f[ways.get(group, _FILL)] for f, group in zip(forms, groups, strict=True))
            yield digest(_woven(self._loose, chosen))

    def _filled(self, values: Mapping[str, Any]) -> list[str]:
        return [templates.fill(line, values, self._where) for line in self._pieces[1::2]]

    @cached_property
    def _pieces(self) -> list[str]:
        """Fixed text and single lines in turn, with fixed text first and last."""
        text = self._text.removeprefix("\ufeff").rstrip() + "\n"
        return re.split(r"(?m)^([^{\n]*+\{[^}\n]*+\}.*\n)", text)

    @cached_property
    def _exact(self) -> list[bytes]:
        return [_exactly(piece) for piece in self._pieces[::2]]

    @cached_property
    def _loose(self) -> list[bytes]:
        return [_loosely(piece) for piece in self._pieces[::2]]


def _digested(paths: Mapping[str, Path]) -> dict[str, str | None]:
    return {name: file_digest(path) for name, path in paths.items()}


def _woven(fixed: Sequence[bytes], lines: Iterable[bytes]) -> Iterator[bytes]:
    for pair in itertools.zip_longest(fixed, lines, fillvalue=b""):
        yield from pair


def _exactly(text: str) -> bytes:
    return "\n".join(map(str.rstrip, text.split("\n"))).encode(errors="surrogatepass")


def _loosely(text: str) -> bytes:
    """Return the words, each followed by one space, with every number in one spelling."""
    words = _NUMBER.sub(_respelt, text).replace(",", " ").split()
    return " ".join([*words, ""]).encode(errors="surrogatepass")


def _respelt(number: re.Match[str]) -> str:
    if number[0].isdigit() and len(number[0]) > _EXACT_DIGITS:
        return number[0]
    return repr(float(number[0].lower().replace("d", "e")) + 0.0)
