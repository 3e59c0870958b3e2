"""Another library's objectives and limits, in the words of a Problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pplsbo_ppl.problem.expression import Expression


def goals(maximised: Mapping[str, bool]) -> dict[str, Any]:
    """Return `minimize=` and `maximize=` for outputs by name."""
    sides = {
        "minimize": [name for name, is_maximised in maximised.items() if not is_maximised],
        "maximize": [name for name, is_maximised in maximised.items() if is_maximised],
    }
    return {key: names[0] if len(names) == 1 else names for key, names in sides.items() if names}


def limits(name: str, comparison: str, bounds: ArrayLike) -> list[str]:
    """Return one constraint for the whole output, or one for each entry that has a finite bound."""
    values = np.ravel(np.asarray(bounds, dtype=float)).tolist()
    entries = {f"{name}[{place}]": value for place, value in enumerate(values)}
    sides = {name: values[0]} if len(set(values)) == 1 else entries
    return [
        f"{Expression.named(side).text} {comparison} {value!r}"
        for side, value in sides.items()
        if np.isfinite(value)
    ]
