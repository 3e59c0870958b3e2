"""A study's surrogate, fitted as its search fits it, for everything that reads the study."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.search.interface import History, State
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.base import Fit
from pplsbo_ppl.surrogate.settings import absence

if TYPE_CHECKING:
    from pplsbo_ppl.search.modelling import ModelState

# What was last fitted, and its fit, since `predict` is often called in a loop
_latest: list[Any] = [None, None]


def fit_study(
    history: History, settings: Settings, state: State, seed: int
) -> tuple[Fit, ModelState]:
    """It goes on from the search's last fit, and ignores pending designs."""
    from pplsbo_ppl.search.levels.modelling import fit_last_level
    from pplsbo_ppl.search.modelling import Modeller, training_data  # loads JAX
    from pplsbo_ppl.search.screening import carried, with_the_default

    if absent := absence(settings.surrogate):
        warnings.warn(
            f"{absent} The default model stands in for it. To use it, resume the study with "
            "Study(problem, path=..., surrogate=...), or give `pplsbo report` its study file and "
            "--own-surrogate.",
            stacklevel=4,
        )
    if settings.follows_the_paper:  # whose settings are for another kind of subspace
        settings, state = Settings(), {}
    levels = [*(level for level in history.cheaper if len(level.ids)), history]
    parts = [part for level in levels for part in training_data(level)]
    arrays = [(array.shape, array.tobytes()) for array in (*parts, *state.values())]
    if _latest[0] != (given := (history.problem, settings, seed, arrays)):
        modeller = Modeller.of(settings, history.problem, outputs := history.goals.outputs)
        state = carried(state, history, with_the_default(history, outputs, settings))
        if history.problem.levels:
            _latest[:] = given, fit_last_level(modeller, history, state, seed)
        else:
            _latest[:] = given, modeller.fit(training_data(history), seed, state)
    return _latest[1]
