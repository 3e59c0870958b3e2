"""Arrays and DataFrames that users pass to `fit_ppls`, as finite floats with labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.report.wording import listed


class Columns(NamedTuple):
    values: np.ndarray  # (rows, columns) a copy
    names: tuple[str, ...]
    index: pd.Index


def has_labels(table: object) -> bool:
    return isinstance(table, pd.DataFrame | pd.Series | Mapping)


def labelled_rows(table: object) -> list[Any]:
    """Return the rows as dicts, if `table` is a list of Series, named tuples or records."""
    rows = [labelled(row) for row in table] if isinstance(table, list | tuple) else []
    return rows if all(rows) and len({frozenset(row or ()) for row in rows}) == 1 else []


def read_columns(table: Any, what: str) -> Columns:
    """Read the table `what`, "S" or "Y". Nameless columns become s1, s2, … or y1, y2, …."""
    frame = as_frame(table, what)
    if frame.empty:
        raise ValueError(f"{what} is empty: it has the shape {frame.shape}.")
    if isinstance(frame.columns, pd.RangeIndex):
        names = tuple(f"{what.lower()}{position + 1}" for position in range(frame.shape[1]))
    else:
        names = tuple(map(str, frame.columns))
    if repeated := pd.Index(names)[pd.Index(names).duplicated()].unique().tolist():
        raise ValueError(f"{what} has several columns named {listed(repeated)}. Rename them.")

    columns = (column for _, column in frame.items())
    values = np.column_stack([_numbers(*pair, what) for pair in zip(columns, names, strict=True)])
    gaps = ~np.isfinite(values)
    if gaps.any():
        rows = frame.index[gaps.any(axis=1)]
        raise ValueError(
            f"{what} has NaN or infinite values in {counted(len(rows), 'row')} ({listed(rows)}), "
            f"under {listed(np.array(names)[gaps.any(axis=0)])}. Drop those rows from both S and "
            "Y; failed simulations leave such gaps."
        )
    return Columns(values, names, frame.index)


def shared_rows(S: Columns, Y: Columns) -> np.ndarray:
    """Return labels for the rows, which are paired by position: S's index if it can serve."""
    if len(S.values) != len(Y.values):
        raise ValueError(
            f"S has {counted(len(S.values), 'row')} and Y has {len(Y.values)}. Both need one row "
            "for each design, and a column for each variable or output."
        )
    if len(S.values) < 2:
        raise ValueError("A fit needs at least 2 rows, one for each design, but there is only 1.")
    if S.index.is_unique and S.index.inferred_type in ("integer", "string"):
        return np.array(S.index.tolist())
    return np.arange(len(S.values))


def check_same_order(S: Columns, Y: Columns) -> None:
    if not S.index.equals(Y.index) and set(S.index) == set(Y.index):
        raise ValueError(
            "S and Y have the same row labels in different orders. Pass Y.loc[S.index] to pair "
            "the rows by label, or Y.to_numpy() to pair them by position."
        )


def as_frame(table: Any, what: str) -> pd.DataFrame:
    wanted = f"{what} must be an array or a DataFrame with a row for each design"
    try:
        if rows := labelled_rows(table):
            return pd.DataFrame(rows)
        if has_labels(table) or (isinstance(table, list) and table and isinstance(table[0], dict)):
            return pd.DataFrame(table)
        array = np.asanyarray(table)
    except ValueError as error:
        raise ValueError(f"{wanted}, all of one length: {error}") from None
    if array.ndim == 0:
        raise TypeError(f"{wanted}, not {table!r:.80}.")
    if array.ndim > 2:
        raise ValueError(f"{wanted}, not an array of shape {array.shape}.")
    return pd.DataFrame(array)


def _numbers(column: pd.Series, name: str, what: str) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        for value in column.dropna():
            if not (is_number(value) or isinstance(value, bool | np.bool_)):
                raise TypeError(
                    f"The column {name!r:.80} of {what} holds {value!r:.80}, which is not a real "
                    "number. Drop the column or convert it; pandas.get_dummies encodes categories."
                )
    return column.to_numpy(dtype=float, na_value=np.nan)
