"""Building the method that the settings name. Its module, and JAX with it, is loaded only then."""

from importlib import import_module

from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, SmallStart
from pplsbo_ppl.search.interface import Method
from pplsbo_ppl.search.settings import METHODS, Settings

# A Plackett-Burman design has more rows than variables: beyond this it would eat a usual budget.
_MOST_SCREENED = 63


def build(settings: Settings) -> Method:
    module, _, factory = METHODS[settings.method_name].rpartition(".")
    method = getattr(import_module(f"{__package__}.{module}"), factory)(settings)
    return method if settings.follows_the_paper else _screened(method, settings)


def build_for_levels(settings: Settings) -> Method:
    return _screened(import_module(f"{__package__}.levels.method").LevelSearch(settings), settings)


def _screened(method: Method, settings: Settings) -> Method:
    return import_module(f"{__package__}.screening").Screened(method, settings)


def default_start(settings: Settings, dim: int) -> LatinHypercube | PlackettBurman | SmallStart:
    """The initial design that `init="auto"` stands for."""
    if not settings.follows_the_paper:
        return SmallStart()
    return PlackettBurman(extra=3) if dim <= _MOST_SCREENED else LatinHypercube(size=32)
