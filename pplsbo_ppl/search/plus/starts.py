"""Where the ascents may begin: a set of candidates for each restart, each of another kind."""

import numpy as np

from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.plus.search_box import SearchBox, ranked_designs, relevance_shares


def candidates(
    forecast: Outlook,
    box: SearchBox,
    basis: np.ndarray,
    optima: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(4, count, d) within the box. `optima` are those of the last proposal."""
    step, centre, (lower, upper) = box
    shape, reach = (count, len(centre)), (upper - lower).max() / 2
    if step == "axis":
        return rng.uniform(lower, upper, (4, *shape))

    def sizes(least: float, most: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(least), np.log(most), (count, 1)))

    def redrawn(designs: np.ndarray, most: float) -> np.ndarray:
        """With new values for up to about `most` variables, the relevant ones first."""
        chosen = rng.random(shape) < sizes(1, most) * relevance_shares(forecast)
        return np.where(chosen, rng.uniform(lower, upper, shape), designs)

    along = rng.normal(size=shape)
    if basis.size:
        along = along @ basis @ basis.T * np.sqrt(basis.shape[0] / basis.shape[1])
    in_subspace = centre + sizes(0.005, 0.5) * reach * along
    nearby = centre + sizes(0.001, 0.1) * rng.normal(size=shape)
    if step in ("local", "rival"):
        afar = centre + sizes(0.05, 0.5) * reach * rng.normal(size=shape)
    else:
        ranked = ranked_designs(forecast)
        afar = redrawn(ranked[rng.integers(len(ranked) // 2, size=count)], 20)
    nearby[: len(optima)] = optima[:count]
    return np.clip([in_subspace, nearby, redrawn(centre, 5), afar], lower, upper)
