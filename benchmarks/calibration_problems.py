"""Calibrations whose posteriors are known. Moments are those of the priors' scores."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from pplsbo_ppl.problem.distributions import Distribution

KINETICS = Path(__file__).parents[1] / "models" / "kinetics"
# The reference rests on 1,255 effective draws. The chains that `calibration.mcmc` runs on the
# simulator itself check it: see `whole` in their records.
_KINETICS_MEANS = 1.158, -0.338, 0.833, -1.434, 0.14, -1.039, 0.533, 0.255
_KINETICS_SDS = 0.398, 0.726, 0.386, 0.532, 0.941, 0.674, 0.789, 0.753


@dataclass(frozen=True)
class Calibration:
    priors: Mapping[str, Any]  # as `Uncertain` takes them
    model: Callable[..., np.ndarray]  # from the parameters, by name, to the measured points
    values: np.ndarray
    sd: np.ndarray

    def params(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(self.priors.items(), np.moveaxis(scores, -1, 0), strict=True)
        return {name: Distribution.read(prior).at(own) for (name, prior), own in pairs}

    def scores(self, params: Mapping[str, Any]) -> np.ndarray:
        each = [Distribution.read(prior).scores(params[n]) for n, prior in self.priors.items()]
        return np.stack(each, axis=-1)

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """Return those of the data and then the scores. Their squares sum to -2 log posterior."""
        return np.concat([(self.model(**self.params(scores)) - self.values) / self.sd, scores], -1)

    def exact(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a grid of scores, and each one's probability. The model must broadcast."""
        axis, dim = np.linspace(-4.5, 4.5, nodes), len(self.priors)
        grid = np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
        misfits = [(self.residuals(part) ** 2).sum(axis=1) for part in np.array_split(grid, nodes)]
        return grid, softmax(-np.concat(misfits) / 2)


def kinetics() -> Calibration:
    """The example, with its two outputs end to end."""
    from models.kinetics.model import REACTIONS, evaluate

    spreads = np.log([1.3, 1.5, 1.5, 1.5, 2, 2, 2]) / 2
    priors = {name: {"LogNormal": [0, sd]} for name, sd in zip(REACTIONS, spreads, strict=True)}
    table = np.genfromtxt(KINETICS / "shots.csv", delimiter=",", names=True)
    return Calibration(
        priors | {"dT": {"Normal": [0, 5]}},
        lambda **params: np.ravel(list(evaluate(params).values())),
        np.r_[table["oh"], table["h2o"]],
        np.r_[table["oh_sd"], table["h2o_sd"]],
    )


def _synthetic(
    priors: Mapping[str, Any], model: Callable[..., np.ndarray], truth: Any, sd: float, seed: int
) -> Calibration:
    exact = model(**Calibration(priors, model, np.empty(0), np.empty(0)).params(np.array(truth)))
    noise = sd * np.random.default_rng(seed).normal(size=exact.shape)
    return Calibration(priors, model, exact + noise, np.full(exact.shape, sd))


def _saturation(limit: Any, rate: Any, offset: Any) -> np.ndarray:
    times = np.linspace(0.1, 1, 10)
    rise = 1 - np.exp(-np.multiply.outer(rate, times))
    return np.expand_dims(limit, -1) * rise + np.expand_dims(offset, -1)


def saturation() -> Calibration:
    """A curve that is seen before it levels off, so that its limit and its rate lie on a ridge."""
    priors = {
        "limit": {"Uniform": [1, 8]},
        "rate": {"LogNormal": [0, 0.7]},
        "offset": {"Normal": [0, 0.3]},
    }
    return _synthetic(priors, _saturation, (0.8, -0.6, 0.3), 0.08, 0)


def _plume(along: Any, across: Any, strength: Any) -> np.ndarray:
    sensors = np.linspace(-2, 2, 7)
    squares = np.subtract.outer(along, sensors) ** 2 + np.expand_dims(across, -1) ** 2
    return np.expand_dims(strength, -1) / (1 + squares)


def source() -> Calibration:
    """A source seen by a row of sensors, which cannot tell on which side it lies: two modes."""
    priors = {
        "along": {"Normal": [0, 1]},
        "across": {"Normal": [0.25, 1]},
        "strength": {"LogNormal": [2, 0.3]},
    }
    return _synthetic(priors, _plume, (0.6, 0.9, 0.5), 0.12, 1)


def _cooling(start: Any, rate: Any, ambient: Any) -> np.ndarray:
    start, rate, ambient = (np.expand_dims(each, -1) for each in (start, rate, ambient))
    return ambient + (start - ambient) * np.exp(-rate * np.linspace(1, 20, 8))


def cooling(truth: np.ndarray, seed: int) -> Calibration:
    """A body that cools to the ambient temperature, with data from these true scores."""
    priors = {
        "start": {"Normal": [90, 10]},
        "rate": {"LogNormal": [-2.3, 0.5]},
        "ambient": {"Uniform": [10, 30]},
    }
    return _synthetic(priors, _cooling, truth, 1.0, seed)


PROBLEMS: dict[str, Callable[[], Calibration]] = {
    "kinetics": kinetics,
    "saturation": saturation,
    "source": source,
}


@functools.cache
def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior's means and standard deviations."""
    if name == "kinetics":
        return np.array(_KINETICS_MEANS), np.array(_KINETICS_SDS)
    grid, shares = PROBLEMS[name]().exact(151)
    mean = shares @ grid
    return mean, np.sqrt(shares @ (grid - mean) ** 2)
