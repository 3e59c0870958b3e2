"""Where the ascents may begin: a set of candidates for each lane, each of another kind."""

import numpy as np

from pplsbo_ppl.search.plus.ascent import CANDIDATES, LANES
from pplsbo_ppl.search.plus.belief import Belief
from pplsbo_ppl.search.plus.outlook import Outlook


def candidates(
    belief: Belief, outlook: Outlook, peaks: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(lanes, candidates, d) within the outlook's box. `peaks` are those of the last proposal."""
    (step, centre, box), basis = outlook, belief.directions.basis
    shape, reach = (CANDIDATES, len(centre)), np.ptp(box, axis=0).max() / 2
    if step == "axis":
        return rng.uniform(box[0], box[1], (LANES, *shape))

    def sizes(least: float, most: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(least), np.log(most), (CANDIDATES, 1)))

    def redrawn(designs: np.ndarray, most: float) -> np.ndarray:
        """With new values for up to about `most` variables, the relevant ones first."""
        chosen = rng.random(shape) < sizes(1, most) * belief.relevance
        return np.where(chosen, rng.uniform(box[0], box[1], shape), designs)

    along = rng.normal(size=shape)
    if basis.size:
        along = along @ basis @ basis.T * np.sqrt(basis.shape[0] / basis.shape[1])
    in_subspace = centre + sizes(0.005, 0.5) * reach * along
    nearby = centre + sizes(0.001, 0.1) * rng.normal(size=shape)
    if step in ("local", "rival"):
        afar = centre + sizes(0.05, 0.5) * reach * rng.normal(size=shape)
    else:
        afar = redrawn(belief.ranked[rng.integers(len(belief.ranked) // 2, size=CANDIDATES)], 20)
    nearby[: len(peaks)] = peaks[:CANDIDATES]
    return np.clip([in_subspace, nearby, redrawn(centre, 5), afar], *box)
