"""A PPLS-BO proposal against plain NumPy: 100 rows, 20 variables, 2 outputs and 1000 draws.

Run as `python -m benchmarks.marginal_speed`. It fails unless the proposal is at least ten times
faster than the loop, and stays under 2 GB.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from benchmarks.records import use_one_core

if TYPE_CHECKING:
    import numpy as np

    from pplsbo_ppl.surrogate.rbf.marginal import MarginalGP

ROWS, VARIABLES, LATENT_DIM, DRAWS = 100, 20, 3, 1000


def plain_loop(gp: "MarginalGP", points: "np.ndarray") -> tuple["np.ndarray", "np.ndarray"]:
    """The marginal moments, one draw, output and candidate at a time. It too factorises once."""
    import numpy as np
    from scipy.linalg import cho_factor, cho_solve
    from scipy.spatial.distance import cdist

    means, variances = np.empty((2, len(gp.draws.shifts), len(points), len(gp.logs)))
    for draw, (inputs, shift) in enumerate(zip(*gp.draws, strict=True)):
        for output, (*lengths, amplitude, noise) in enumerate(np.exp(gp.logs)):
            rows, tests = inputs / lengths, (points + shift) / lengths
            signal = amplitude**2 * np.exp(-0.5 * cdist(rows, rows, "sqeuclidean"))
            factor = cho_factor(signal + noise**2 * np.eye(len(rows)))
            weights = cho_solve(factor, gp.outputs[:, output])
            for candidate, test in enumerate(tests):
                cross = amplitude**2 * np.exp(-0.5 * ((rows - test) ** 2).sum(axis=1))
                explained = cross @ cho_solve(factor, cross, check_finite=False)
                means[draw, candidate, output] = cross @ weights
                variances[draw, candidate, output] = amplitude**2 - explained
    return means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def main() -> None:
    use_one_core()
    from functools import partial
    from unittest.mock import patch

    import numpy as np

    from benchmarks.paper.examples import EXAMPLES
    from pplsbo_ppl.problem.region import Region
    from pplsbo_ppl.search.paper.latent_acquisition import LatentAcquisition
    from pplsbo_ppl.search.paper.method import ppls_bo
    from pplsbo_ppl.search.settings import PPLS, Settings

    rng, region = np.random.default_rng(0), Region.cube(VARIABLES)
    data = EXAMPLES["illustrative"].observations(region.sample(ROWS, rng))
    method = ppls_bo(Settings(PPLS(draws=DRAWS), LATENT_DIM))
    propose = partial(method.propose, data, region, {}, 0)
    first, ours = seconds(propose), seconds(propose, 3)
    default = partial(ppls_bo(Settings("ppls", LATENT_DIM)).propose, data, region, {}, 0)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    gigabytes /= 1e3 if sys.platform == "darwin" else 1

    with patch.object(
        LatentAcquisition, "predict", autospec=True, side_effect=LatentAcquisition.predict
    ) as spy:
        propose()
    acquisition = spy.call_args.args[0]
    points = np.concatenate([call.args[1] for call in spy.call_args_list]) / acquisition.unit
    start = time.process_time()
    expected = plain_loop(acquisition.gp, points)
    plain = time.process_time() - start
    unscreened = seconds(
        lambda: np.testing.assert_allclose(acquisition.gp.predict(points), expected, atol=1e-5)
    )

    print(f"Plain loop over {DRAWS} draws and {len(points)} candidates: {plain:.1f} s")
    print(f"The same moments, vectorised, with compilation: {unscreened:.1f} s")
    print(f"A whole proposal, fits included: {ours:.2f} s, {plain / ours:.0f} times faster")
    print(f"The first proposal, which compiles: {first:.1f} s")
    print(f"A proposal with the default {PPLS().draws} draws: {seconds(default, 3):.2f} s")
    print(f"Peak memory: {gigabytes:.2f} GB")
    if plain < 10 * ours or gigabytes >= 2:
        sys.exit("The proposal missed its target.")


if __name__ == "__main__":
    main()
