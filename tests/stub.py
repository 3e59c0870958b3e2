"""A posterior that is a formula, so that every solution is known."""

import numpy as np

from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import Standardisation

SD = 0.1
OUTPUTS = {
    "cost": lambda x, y: x**2 + y**2,
    "strength": lambda x, y: x + y,
    "loss": lambda x, y: (1 - x) ** 2 + (1 - y) ** 2,
}


class Stub:
    """Knows the `OUTPUTS` of the cube's columns, in their own units, to within `sd`."""

    def __init__(self, names, sd=SD):
        self.sd, self.relevance = sd, np.ones((len(names), 2))
        self.names, self.warps = names, [Standardisation(0.0, 1.0) for _ in names]

    def mean(self, designs):
        return np.column_stack([OUTPUTS[name](*designs.T) for name in self.names])

    def moments(self, designs, gradients=False):
        mean, slopes = self.mean(designs), None
        if gradients:
            rises = [self.mean(designs + h) - self.mean(designs - h) for h in 0.01 * np.eye(2)]
            by_mean = np.stack(rises, axis=-1) / 0.02
            slopes = np.array([by_mean, 0 * by_mean])
        return Moments(mean, np.full(mean.shape, self.sd**2), slopes)
