"""Mistakes in a command that would give wrong results, although it seems to work."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from pplsbo_ppl.run import templates
from pplsbo_ppl.run.outcome import Mismatch

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

_MOST_ROUNDING = 0.005  # as a share of a variable's range, on its own scale
_PROBES = 201
_ARITHMETIC = re.compile(r"\{[\w\s.\[\]()]*[-+*/^][-+*/^\w\s.\[\]()]*(:[^{}]*)?\}")


def refuse_rounding(texts: Mapping[str, str], problem: Formulation) -> None:
    """Raise for a format so coarse that the solver would get another design than is stored."""
    import numpy as np  # a function's process needs no NumPy

    if not (formats := dict(_formats(texts, problem))):
        return
    shares = np.linspace(0, 1, _PROBES) ** 1.1  # both ends, and no round numbers between them
    probes = problem.region.decode(np.repeat(shares[:, None], problem.region.dim, axis=1))
    for (name, spec), where in formats.items():
        exact = probes[name].astype(float)
        given = np.array([float(format(value, spec)) for value in exact])
        scale = np.log if getattr(problem.variables[name], "log", False) else np.positive
        with np.errstate(divide="ignore"):
            errors = abs(scale(given) - scale(exact))
        worst = errors.argmax()
        if errors[worst] > _MOST_ROUNDING * np.ptp(scale(exact)):
            raise Mismatch(
                f"{where}, which would give the solver {given[worst]:g} for {name} = "
                f"{exact[worst]:g}, so a result would not be that of its design. Give the format "
                "more digits, or give the variable a step if it takes only round values."
            )


def _formats(
    texts: Mapping[str, str], problem: Formulation
) -> Iterator[tuple[tuple[str, str], str]]:
    """Yield each free numeric variable with each format that may round it, and where that is."""
    region, values = problem.region, templates.central_values(problem)
    for where, text in texts.items():
        for written, name, spec in templates.formats_in(text, values):
            digits = re.search(r"(\.\d+)?[eEfFgG]\Z|\.\d+\Z", spec)
            if not digits:
                continue
            for entry in problem.declared.vectors.get(name, [name]):
                is_free = entry in region.columns and region.ordered[region.columns[entry].start]
                if is_free and not isinstance(values[entry], str):
                    yield (entry, digits[0]), f"{where} has {written}"


def refuse_idle_variables(texts: Mapping[str, str], problem: Formulation) -> None:
    """Raise for arithmetic in braces on a variable whose value the solver gets in no other way.

    With that value, the braces may be the solver's own, as in Aprepro's `{flange/2}`.
    """
    values = templates.central_values(problem)
    if any("{input}" in text or "input.json" in text for text in texts.values()):
        return
    filled = {name for text in texts.values() for name in templates.names_in(text, values)}
    for name in filled & problem.derived.keys():
        filled.update(problem.derived[name].names)
    idle = {_whole(name) for name in problem.region.columns} - set(map(_whole, filled))
    for where, text in texts.items():
        for braces in filter(_ARITHMETIC.fullmatch, templates.unfilled(text, values, idle)):
            raise Mismatch(
                f"{where} has {braces}, and nothing gives the solver that variable's value: only "
                "a name, or a name and a format, is filled in. Name a formula under [formulas], "
                "and put that name in the braces. If the solver reads input.json by itself, "
                "mention {input} in the command or a template."
            )


def _whole(name: str) -> str:
    return name.partition("[")[0]
