"""The directions and variables that matter in any table, with no study."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from pplsbo_ppl.errors import counted, suggest
from pplsbo_ppl.observations import Header, Observations
from pplsbo_ppl.problem.declaration import RESERVED
from pplsbo_ppl.report.collecting import diagnose_table
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.page import figures_of, write_page
from pplsbo_ppl.report.wording import listed, paragraph, plain

MOST_CHOICES = 20  # of a text column that is named as an input
_COUNTER = re.compile(
    r"(?i)\W*((\w+[ _])?id|run|trial|index|case|row|no|iter(ation)?|unnamed.*)\W*"
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Printing it gives the findings."""

    title: str
    summary: str
    notes: tuple[str, ...]  # on what was left out
    diagnostics: Diagnostics

    def report(self, path: str | os.PathLike[str]) -> Path:
        figures = figures_of(self.diagnostics)
        return write_page(
            path, lambda: render("analysis.html", title=self.title, analysis=self, **figures)
        )

    def __str__(self) -> str:
        parts = [paragraph(" ".join([self.summary, *self.notes])), repr(self.diagnostics)]
        if self.diagnostics.latent_dim:
            loadings = self.diagnostics["loadings"]
            lines = [
                f"Direction {direction}: {_formula(rows)}"
                for direction, rows in loadings.groupby("direction")
                if direction <= self.diagnostics.latent_dim
            ]
            parts.append("\n".join(["With each variable scaled from 0 to 1:", *lines]))
        return "\n\n".join(parts)


def analyse(
    table: pd.DataFrame,
    outputs: Sequence[str],
    inputs: Sequence[str] | None = None,
    *,
    seed: int = 0,
    title: str = "Table",
) -> Analysis:
    """Analyse a table. `outputs` and `inputs` are names or patterns. The inputs default to the
    other numbers."""
    table, notes = table.rename(columns=str).reset_index(drop=True), []
    if table.columns.has_duplicates:
        raise ValueError(f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}.")
    numeric = list(table.select_dtypes(["number", "bool"]))
    results = _matching(outputs, list(table))
    if not results:
        raise ValueError("Name at least one output.")
    for name in results:
        if name not in numeric:
            raise ValueError(_not_numbers(name, table[name]))
    if inputs:
        if both := [name for name in inputs if name in results]:
            raise ValueError(f"{both[0]!r} is named as both an input and an output.")
        variables = [name for name in _matching(inputs, list(table)) if name not in results]
    else:
        others = [name for name in table if name not in results]
        variables = [name for name in others if name in numeric and _is_variable(table[name])]
        if unused := [name for name in others if name not in variables]:
            notes.append(f"Not taken as inputs: {listed(unused)}.")
        notes.append("If any of the inputs is really a result, name the inputs yourself.")
    if not variables:
        raise ValueError("No column is left to be an input. Name the inputs.")

    data = _observations(table, variables, results, numeric)
    usable = np.isfinite(data.designs).all(axis=1) & np.isfinite(data.outputs).all(axis=1)
    if not usable.all():
        values = np.hstack([data.designs, data.outputs])
        gaps = pd.Series((~np.isfinite(values)).sum(axis=0), [*data.header.owners, *results])
        worst = f"most often {gaps.idxmax()!r}"
        if not usable.any():
            raise ValueError(f"Every row lacks a value, {worst}. Leave that column out.")
        notes.insert(0, f"Left out: {counted((~usable).sum(), 'row')} without a value, {worst}.")
    summary = (
        f"{counted(usable.sum(), 'row')}; {counted(len(variables), 'input')}: "
        f"{listed(variables)}; {counted(len(results), 'output')}: {listed(results)}."
    )
    return Analysis(title, summary, tuple(notes), diagnose_table(data.take(usable), seed))


def _matching(patterns: Sequence[str], columns: list[str]) -> list[str]:
    """Return the columns that match. An exact name wins, so that "stress[1]" is no pattern."""
    found: list[str] = []
    for pattern in patterns:
        matches = [column for column in columns if fnmatchcase(column, pattern)]
        if pattern in columns:
            matches = [pattern]
        if not matches:
            raise ValueError(f"No column matches {pattern!r}. {suggest(pattern, columns)}")
        found += matches
    return list(dict.fromkeys(found))


def _is_variable(column: pd.Series) -> bool:
    """Rule out a count of the rows, a flag of an exported study, and a mostly empty column."""
    counts_rows = _COUNTER.fullmatch(column.name) or (
        len(column) > 9 and (column.diff()[1:] == 1).all()
    )
    return not counts_rows and column.name not in RESERVED and column.notna().mean() > 0.5


def _not_numbers(name: str, column: pd.Series) -> str:
    words = column[pd.to_numeric(column, errors="coerce").isna()].dropna()
    example = f", such as {plain(words.iloc[0], 40)!r}" if len(words) else ""
    return f"The column {name!r} holds text{example}. If that marks a failed run, give it as such."


def _observations(
    table: pd.DataFrame, variables: list[str], results: list[str], numeric: list[str]
) -> Observations:
    """Turn the table into numbers. A text input takes a column for each of its values."""
    columns: dict[tuple[str, str], pd.Series] = {}
    for name in variables:
        column = table[name]
        if name in numeric:
            columns[name, name] = column
        elif column.nunique() > MOST_CHOICES:
            raise ValueError(_not_numbers(name, column))
        else:
            for choice in column.dropna().unique():
                chosen = (column == choice).astype(float).where(column.notna())
                columns[name, f"{name}={choice}"] = chosen
    owners, labels = zip(*columns, strict=True) if columns else ((), ())
    return Observations.of_table(
        ids=np.arange(1, len(table) + 1),
        designs=pd.DataFrame(columns, table.index).to_numpy(dtype=float, na_value=np.nan),
        outputs=table[results].to_numpy(dtype=float, na_value=np.nan),
        header=Header(labels, owners),
        output_names=results,
    )


def _formula(rows: pd.DataFrame) -> str:
    loadings = rows.set_index("variable")["loading"]
    loadings = loadings[loadings.abs() >= 0.005].sort_values(key=abs, ascending=False)
    terms = [f"{value:+.2f} {plain(name, 40)}" for name, value in loadings.head(6).items()]
    if len(loadings) > 6:
        terms.append(f"and {len(loadings) - 6} smaller")
    return " ".join(terms)
