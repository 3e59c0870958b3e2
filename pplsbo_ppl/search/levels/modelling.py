"""From the histories of all the levels to one surrogate of them."""

from collections.abc import Sequence

import numpy as np

from pplsbo_ppl.search.interface import History, State, flatten, restore
from pplsbo_ppl.search.modelling import Modeller, ModelState, training_data
from pplsbo_ppl.surrogate.levels.fit import Hierarchy, LevelFit, LinkState
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit


def fit_last_level(
    modeller: Modeller, history: History, state: State, key: int
) -> tuple[LevelFit, ModelState]:
    """In full, for a reader. The state is that of the level which the first output starts from."""
    hierarchy = fit_levels(modeller, (*history.cheaper, history), state, key)[0]
    last = len(history.cheaper)
    first = hierarchy.alone[hierarchy.routes[last][0][0].level]
    return hierarchy.at(last), ModelState(first.subspace, WarpedState(first.logs, first.period))


def fit_levels(
    modeller: Modeller,
    histories: Sequence[History],
    state: State,
    key: int,
    iteration: int | None = None,
) -> tuple[Hierarchy, dict[str, np.ndarray]]:
    """The fit, and what it hands to the next. A search counts its proposals in `iteration`, and
    then a level with no new row keeps its own fit as it was."""
    hierarchy, saved = Hierarchy(), {}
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
