"""The one table of methods. A method's module, and JAX with it, is loaded when it is built."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, SmallStart

if TYPE_CHECKING:
    from pplsbo_ppl.search.interface import Method
    from pplsbo_ppl.search.settings import Settings

# A Plackett-Burman design has more rows than variables: beyond this it would eat a usual budget.
_MOST_SCREENED = 63


class _Entry(NamedTuple):
    module: str
    factory: str  # called with the settings
    screens: bool  # whether it starts from a two-level screening design


METHODS = {
    "ppls+": _Entry("plus", "PPLSPlus", screens=False),
    "ppls": _Entry("paper.method", "ppls_bo", screens=True),
    "pls": _Entry("paper.method", "pls_bo", screens=True),
    "pca": _Entry("paper.method", "pca_bo", screens=True),
    "bo": _Entry("paper.method", "classical_bo", screens=True),
}


def build(settings: "Settings") -> "Method":
    entry = METHODS[settings.method_name]
    return getattr(import_module(f"{__package__}.{entry.module}"), entry.factory)(settings)


def default_start(settings: "Settings", dim: int) -> LatinHypercube | PlackettBurman | SmallStart:
    """The initial design that `init="auto"` stands for."""
    if not METHODS[settings.method_name].screens:
        return SmallStart()
    return PlackettBurman(extra=3) if dim <= _MOST_SCREENED else LatinHypercube(size=32)
