"""From the histories of all the levels to one surrogate of them."""

from collections.abc import Sequence

import numpy as np

from pplsbo_ppl.search.interface import History, State, flatten, restore
from pplsbo_ppl.search.modelling import Modeller, ModelState, training_data
from pplsbo_ppl.surrogate.levels.fit import Hierarchy, LevelFit, LinkState
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit


class LastFit(LevelFit):
    """The last level's fit, with the levels that it came from."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.level = hierarchy, max(hierarchy.alone)
        fit = hierarchy.at(self.level)
        super().__init__(fit.parts, fit.columns)

    def relinked(self, alone: WarpedFit) -> "LastFit":
        """With other rows at the last level, given its own fit to them."""
        hierarchy = self.hierarchy.below(self.level)
        hierarchy.add(self.level, alone, {})
        return LastFit(hierarchy)


def fit_last_level(
    modeller: Modeller, history: History, state: State, key: int
) -> tuple[LastFit, ModelState]:
    """In full, for a reader. The state is that of the level by itself."""
    fit = LastFit(fit_levels(modeller, (*history.cheaper, history), state, key)[0])
    alone = fit.hierarchy.alone[fit.level]
    return fit, ModelState(alone.subspace, WarpedState(alone.logs, alone.period))


def fit_levels(
    modeller: Modeller,
    histories: Sequence[History],
    state: State,
    key: int,
    iteration: int | None = None,
) -> tuple[Hierarchy, dict[str, np.ndarray]]:
    """The fit, and what it hands to the next. A search counts its proposals in `iteration`, and
    then a level with no new row keeps its own fit as it was."""
    hierarchy, saved = Hierarchy(), dict[str, np.ndarray]()
    for level, history in enumerate(histories):
        if len(history.ids) < 2:
            continue
        name, data = f"level{level}.", training_data(history)
        own = {k.removeprefix(name): value for k, value in state.items() if k.startswith(name)}
        model, fits = modeller.restored(own, data.designs.shape[1]), int(own.get("fits", 0))
        rows = np.r_[len(data.designs), history.ids.sum()]  # these change whenever the rows do
        is_new = not (np.array_equal(own.get("rows", ()), rows) and len(model.warped.logs))
        if iteration is None:
            fit, model = modeller.fit(data, key, own)
        elif is_new:
            subspace = modeller.subspace(data, key, known=model.subspace)
            fit, model = modeller.surrogate(data, subspace, model.warped, key, fits)
        else:
            fit = WarpedGP(modeller.settings.tuning.warped, model.warped).held(data, model.subspace)
        assert isinstance(fit, WarpedFit)
        names = {(level, parent): f"link{level}to{parent}" for parent in hierarchy.alone}
        warm = {pair: restore(LinkState(), link, state) for pair, link in names.items()}
        hierarchy.add(level, fit, warm, iteration)
        counts = {"fits": np.asarray(fits + is_new), "rows": rows}
        saved |= {name + k: value for k, value in (model.flattened() | counts).items()}
        for pair, link in names.items():
            saved |= flatten(hierarchy.links[pair], link)
    return hierarchy, saved
