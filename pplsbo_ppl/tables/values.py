"""The cells of variables, and of the outputs that the problem does not need."""

import json
import math
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.variables import Categorical, Discrete, Real, Value, Variable
from pplsbo_ppl.tables.grid import Line, is_empty, shown
from pplsbo_ppl.tables.names import folded, squeezed
from pplsbo_ppl.tables.numbers import readings
from pplsbo_ppl.tables.table import Table

_WORDS = {"true": True, "false": False, "nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def is_absent(cell: Any) -> bool:
    """Tell whether a cell is empty, or the NaN with which a DataFrame fills its gaps."""
    return is_empty(cell) or (isinstance(cell, float) and math.isnan(cell))


def read_variable(
    table: Table, row: Line, column: int, variable: Variable, any_choice: bool = False
) -> Value | None:
    """Return the cell's value, or None if it is empty. `any_choice` admits one that is gone."""
    cell = row.cells[column]
    if isinstance(variable, Categorical):
        choice = _choice(cell, variable)
        if choice is not None or is_absent(cell):
            return choice
        if any_choice:
            return str(cell)
        hint = suggest(cell, map(str, variable.choices))
        if not str(cell).isascii():
            hint = f"{hint} {table.grid.guess}".strip()
        raise table.fault(row, column, f"{shown(cell)} is not one of the choices. {hint}")
    if is_absent(cell):
        return None
    number = table.number(row, column)
    if number is None or not math.isfinite(number):
        raise table.fault(row, column, f"{shown(cell)} is not a number, which a design needs here.")
    return variable.coerce(number)


def _choice(cell: Any, variable: Categorical) -> Value | None:
    """Return the one choice that the cell is, in the closest spelling that singles one out."""
    text = "" if is_absent(cell) else str(cell)
    for key in (str, str.strip, folded, squeezed, _amount):
        if (spelt := key(text)) is not None:
            fitting = [choice for choice in variable.choices if key(str(choice)) == spelt]
            if fitting:
                return fitting[0] if len(fitting) == 1 else None
    return None


def _amount(text: str) -> float | None:
    """Return the number that a choice may have become, such as 7 for "007", or 1 for True."""
    return min(readings(text).values(), key=abs, default=_WORDS.get(folded(text)))


def is_repeated(given: Value, sent: Value, variable: Variable) -> bool:
    """Tell whether `given` is `sent`, perhaps rounded by up to 0.5% of the variable's range."""
    if not isinstance(variable, Real | Discrete) or given == sent:
        return given == sent
    given, sent = float(given), float(sent)
    span = abs(sent)
    if isinstance(variable, Real) and variable.count > 1:
        low, high = variable.low, variable.high
        span = span * math.log(high / low) if variable.log else high - low
    elif variable.contains(given):
        return False
    last_digit = 10.0 ** int(Decimal(repr(given)).normalize().as_tuple().exponent)
    rounding = max(0.501 * last_digit, 1e-6 * abs(sent))
    return abs(given - sent) <= max(min(rounding, 0.005 * span), 1e-14 * abs(sent))


def read_extra(table: Table, row: Line, column: int, is_export: bool) -> Any:
    """Return the number, truth value, list, dict or text that the cell was written from."""
    cell = row.cells[column]
    if not isinstance(cell, str) or table.grid.kind == "frame":
        return cell
    is_typed = is_export and table.grid.kind == "sheet"  # only JSON, NaN and infinity became text
    if is_typed and not (cell.startswith(("[", "{")) or cell in ("nan", "inf", "-inf")):
        return cell
    with suppress(ValueError, RecursionError):
        if cell.startswith(("[", "{")) or re.fullmatch(r"-?(0|[1-9][0-9]*)", cell):
            return json.loads(cell)
        if not re.match(r"0\d|\d+[dD]", cell) and (number := table.number(row, column)) is not None:
            return number
    return _WORDS.get(cell.lower(), cell)
