"""HTML from the templates, in which every value is escaped unless it is marked as markup."""

import functools
from typing import Any

import jinja2

from pplsbo_ppl import __version__
from pplsbo_ppl.errors import counted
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
    for word in (counted, wording.number, wording.percent, wording.plain):
        environment.filters[word.__name__] = word
    environment.globals["version"] = __version__
    return environment
