"""A calibration's posterior, for ArviZ."""

from typing import Any

import numpy as np
from scipy import stats

from pplsbo_ppl.analysis.calibration.posterior import Calibrated
from pplsbo_ppl.analysis.inference_data.container import PRIOR_DRAWS, assemble
from pplsbo_ppl.analysis.netcdf import storable
from pplsbo_ppl.problem.measured import Series
from pplsbo_ppl.problem.shapes import SCALAR

_JOINT = "data"  # the log likelihood of several outputs


def calibration_to_arviz(calibrated: Calibrated, warning: str) -> Any:
    """Export it with one variable for each output, over its measured points in every case.

    With several outputs, the log likelihood of all the points is one variable, so that `loo` needs
    no name. Each output's own is a coordinate beside it, where `loo_pit` finds it.
    """
    rng, observed = np.random.default_rng(calibrated.seed), calibrated.observed
    series: dict[str, list[Series]] = {}
    for each in observed.series:
        series.setdefault(each.name, []).append(each)
    vectors = calibrated.problem.declared.vectors
    axes = {name: f"{name}_entry" for name in observed.priors if name in vectors}
    axes |= {name: f"{name}_point" for name in series}
    reserved = ["chain", "draw", *(name for name in ("point", _JOINT) if name in series)]
    stored = storable([*observed.priors, *observed.noises, *series, *axes.values()], reserved)

    def parameters(scores: np.ndarray) -> dict[str, np.ndarray]:
        flat = calibrated.values(np.concat(scores))
        flat = {name: values.reshape(scores.shape[:2]) for name, values in flat.items()}
        return {
            stored[name]: np.stack([flat[n] for n in vectors[name]], -1)
            if name in axes
            else flat[name]
            for name in (*observed.priors, *observed.noises)
        }

    def normals(scores: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        predicted, found = calibrated.predicted(np.concat(scores)), {}
        for name, own in series.items():
            moments = np.concat([predicted[each.label] for each in own], axis=-1)
            mean, variance, noise = moments.reshape(3, *scores.shape[:2], -1)
            found[stored[name]] = mean, np.sqrt(variance + noise)
        return found

    prior = rng.normal(size=(1, PRIOR_DRAWS, observed.scores.dim))
    data = {stored[name]: np.concat([each.values for each in own]) for name, own in series.items()}
    fitted = normals(calibrated.chains)
    pointwise = {name: stats.norm.logpdf(data[name], *fitted[name]) for name in data}
    joint = {_JOINT: np.concat(list(pointwise.values()), axis=-1)} if len(data) > 1 else {}
    groups = {
        "posterior": parameters(calibrated.chains),
        "posterior_predictive": {name: rng.normal(*each) for name, each in fitted.items()},
        "log_likelihood": joint | pointwise,
        "sample_stats": calibrated.statistics,
        "prior": parameters(prior),
        "prior_predictive": {name: rng.normal(*each) for name, each in normals(prior).items()},
        "observed_data": data,
    }
    coords = {
        stored[axes[name]]: [label for each in own for label in _labels(each)]
        for name, own in series.items()
    }
    coords["point"] = [
        each.label + key for own in series.values() for each in own for key in each.keys
    ]
    dims = {stored[name]: (stored[axis],) for name, axis in axes.items()}
    by_group = {group: dims for group in groups if group != "sample_stats"}
    by_group["log_likelihood"] = dims | {_JOINT: ("point",)}
    return assemble(
        groups, by_group, coords, "nuts", warning, aside=list(pointwise) if joint else []
    )


def _labels(series: Series) -> list[Any]:
    """Return a list's positions, a dict's keys, or with cases such texts as `shot1[3]`."""
    keys = [(series.label + key).removeprefix(series.name).lstrip(".") for key in series.keys]
    if all(key[:1] == "[" and key[1:-1].isdecimal() for key in keys):
        return [int(key[1:-1]) for key in keys]
    return [series.name] if tuple(keys) == SCALAR else keys
