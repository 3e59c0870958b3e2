"""The paper's Table 1: the first basis on the illustrative example, by method and by start."""

from functools import partial

import numpy as np

from benchmarks.paper.examples import EXAMPLES
from benchmarks.paper.tables import markdown
from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, Start
from pplsbo_ppl.search.paper.latent_acquisition import standardised
from pplsbo_ppl.search.paper.reduction import Reducer, by_pca, by_pls, by_ppls
from pplsbo_ppl.subspace.settings import EM

SEEDS = 20
STARTS: dict[str, Start] = {
    "Plackett-Burman": PlackettBurman(),
    "Latin hypercube": LatinHypercube(24),
    "Orthogonal Latin hypercube": LatinHypercube(24, orthogonal=True),
}
REDUCERS: dict[str, Reducer] = {
    "PCA": by_pca,
    "PLS": by_pls,
    "PPLS, paper's M-step": partial(by_ppls, inference=EM(100, m_step="paper")),
    "PPLS, monotone M-step": partial(by_ppls, inference=EM(100)),
}


def first_rows(start: Start, reduce: Reducer, seed: int) -> np.ndarray:
    """(2, 2) the rows of W for s1 and s2, the two variables that matter."""
    example = EXAMPLES["illustrative"]
    designs = start.generate(example.dim, np.random.default_rng(seed))
    training = standardised(example.observations(designs))
    return reduce(training.designs, training.values, 2, {}, 0).basis[:2]


def table() -> str:
    """The rows at seed 0, and the share of the basis that lies in their plane, over all seeds."""
    rows = []
    for start_name, start in STARTS.items():
        for name, reduce in REDUCERS.items():
            blocks = np.array([first_rows(start, reduce, seed) for seed in range(SEEDS)])
            entries = ["{:.3f}, {:.3f}".format(*row) for row in blocks[0].round(3) + 0.0]
            rows.append([start_name, name, *entries, f"{np.sum(blocks**2) / (2 * SEEDS):.2f}"])
    return markdown(["Start", "Method", "Row of s1", "Row of s2", "Share"], rows)
