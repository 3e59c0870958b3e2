"""The limits of a long vector that have no model, judged through the entries that have one.

Near one design, every output is taken for a linear function of the variables and of the modelled
outputs. It is fitted to the nearest results above all, and is exact at the nearest.

n: results    q: designs    d: columns of the cube    m: modelled outputs
"""

from collections.abc import Sequence

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.formulas import signed_quantities

_NEAR = 0.05  # in the cube; results within this count alike, and further ones less
_FAINT = 1e-4  # as a share of the largest singular value; fainter directions get no slope


class LeftOut:
    def __init__(self, whole: Observations, modelled: Sequence[str], centre: np.ndarray) -> None:
        """`whole` has every output of the problem."""
        results = whole.results
        self._goals, self._region = whole.goals, whole.region
        self._columns = [whole.goals.columns[name] for name in modelled]
        inputs = np.hstack([results.designs, results.outputs[:, self._columns]])
        distances = np.linalg.norm(results.designs - centre, axis=1)
        nearest = distances.argmin()
        self._inputs, self._outputs = inputs[nearest], results.outputs[nearest]

        spreads, weights = inputs.std(axis=0) + 1e-300, 1 / (_NEAR + distances[:, None]) ** 2
        moves = weights * (inputs - self._inputs) / spreads
        changes = weights * (results.outputs - self._outputs)
        self._slopes = np.linalg.lstsq(moves, changes, rcond=_FAINT)[0] / spreads[:, None]

    def broken(self, designs: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """Tell which of (q, d) designs break a limit, given (q, m) outputs in the user's units."""
        outputs = self._outputs + (np.hstack([designs, modelled]) - self._inputs) @ self._slopes
        outputs[:, self._columns] = modelled
        return ~self._goals.within(signed_quantities(self._goals, self._region, designs, outputs))
