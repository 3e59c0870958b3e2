"""HTML from the templates, in which every value is escaped unless it is marked as markup."""

import functools
from collections.abc import Callable
from datetime import date
from typing import Any

import jinja2
import numpy as np

from pplsbo_ppl import __version__
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.variables import Discrete, Integer, Real
from pplsbo_ppl.report import wording


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pplsbo_ppl.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for word in (
        counted,
        wording.amount,
        wording.between,
        wording.chance,
        wording.interval,
        wording.listed,
        wording.number,
        wording.percent,
        wording.plain,
    ):
        environment.filters[word.__name__] = word
    environment.globals |= {"version": __version__, "today": date.today, "placing": _placing}
    return environment


def _placing(variable: Real | Integer | Discrete) -> Callable[[float], float]:
    """Return the map from a value to its place between the bounds, in per cent."""
    scale: Callable[[Any], Any]
    if isinstance(variable, Discrete):
        marks, scale = variable.values, np.asarray
    else:
        marks, scale = (variable.low, variable.high), np.log if variable.log else np.asarray
    places = np.linspace(0, 100, len(marks))
    return lambda value: round(float(np.interp(scale(value), scale(marks), places)), 1)
