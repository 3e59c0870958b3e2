"""Rows that carry labels, such as a pandas Series, a named tuple or a NumPy record."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np


def labelled(row: Any) -> dict[str, Any] | None:
    """Return a row's values by label, or None if it is no row or its labels are only numbers."""
    if hasattr(row, "to_pandas") and getattr(row, "ndim", None) == 1:  # xarray
        row = row.to_pandas()
    if hasattr(row, "_fields"):
        pairs = list(zip(row._fields, row, strict=True))
    elif isinstance(row, np.void | np.ndarray) and row.dtype.names and not row.ndim:
        pairs = list(zip(row.dtype.names, row.item(), strict=True))
    elif hasattr(row, "items") and getattr(row, "ndim", None) == 1:
        pairs = list(row.items())
    else:
        return None
    if not any(isinstance(label, str) for label, _ in pairs):
        return None
    values = {str(label): value for label, value in pairs}
    if len(values) < len(pairs):
        labels = [str(label) for label, _ in pairs]
        raise ValueError(f"The label {max(labels, key=labels.count)!r:.80} is given twice.")
    return values


def by_name(row: Any, names: Collection[str], fixed: Collection[str] = ()) -> Mapping[str, Any]:
    """Return a design's values by the variables' `names`: by label, or by position if it has none.

    Labels may leave out those that are `fixed`.
    """
    if isinstance(row, Mapping):
        return row
    if (values := labelled(row)) is not None:
        values = spread(values, names)
        found = matches(values, names)
        whole = bool(found) and all(name in found or name in fixed for name in names)
        if whole or len(values) != len(names) or _contradict(values, names):
            return {name: values[label] for name, label in found.items()}
        if not (_are_positions(values) or _are_positions(names)):
            raise ValueError(
                f"The labels {list(values)!r:.200} are not the variables' names, "
                f"{list(names)!r:.200}. Rename them, or give a plain list in that order."
            )
        warnings.warn(
            f"The labels {list(values)!r:.200} are not the variables' names, so the values were "
            f"taken in order, for {list(names)!r:.200}. Rename the labels, or give a plain list.",
            stacklevel=2,
        )
        row = list(values.values())
    if isinstance(row, str) or np.ndim(row) != 1 or len(row) != len(names):
        raise ValueError(f"Expected a value for each of {len(names)} variables: {row!r:.80}.")
    return dict(zip(names, row, strict=True))


def spread(values: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Put `t[0]`, `t[1]`, … in place of a list `t`, where `names` has such entries."""
    flat: dict[str, Any] = {}
    for label, value in values.items():
        if label in names or f"{label}[0]" not in names or np.ndim(value) != 1:
            flat[label] = value
            continue
        if f"{label}[{len(value) - 1}]" not in names or f"{label}[{len(value)}]" in names:
            raise ValueError(f"The list for {label!r} is of the wrong length: {value!r:.80}.")
        flat.update((f"{label}[{place}]", entry) for place, entry in enumerate(value))
    return flat


def matches(labels: Collection[str], names: Collection[str]) -> dict[str, str]:
    """Return the label of each name that has one, in another letter case if need be."""
    loose = {label.strip().casefold(): label for label in labels if label not in names}
    found = {name: name if name in labels else loose.get(name.casefold()) for name in names}
    return {name: label for name, label in found.items() if label is not None}


def _are_positions(labels: Collection[str]) -> bool:
    """Tell whether they only count, as x0, x1, … or x1, x2, … do."""
    counts = ([f"x{first + place}" for place in range(len(labels))] for first in (0, 1))
    return list(labels) in counts


def _contradict(labels: Collection[str], names: Collection[str]) -> bool:
    """Tell whether a label names a variable in another place. x0, x1, … are only positions."""
    if all(label == f"x{place}" for place, label in enumerate(labels)):
        return False
    in_place = dict(zip(names, labels, strict=True))
    return any(in_place[name] != label for name, label in matches(labels, names).items())
