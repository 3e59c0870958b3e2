"""What a calibration has learnt, as tables."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.calibration.findings import (
    Change,
    Finding,
    expected_change,
    findings,
    goodness,
    residuals_at_best,
)
from pplsbo_ppl.analysis.calibration.posterior import Calibrated, calibrate
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.surrogate.prediction import NINETY, NOMINAL

_ENDS = [(1 - NOMINAL) / 2, 0.5, (1 + NOMINAL) / 2]
_BAND_DRAWS = 1000
_UNDETERMINED = 0.8  # a posterior's width, as a share of its prior's
_TRADE_OFF = 0.5  # a rank correlation


@dataclass(frozen=True, eq=False)
class Calibration:
    """Every interval holds 90%. A learnt noise is listed after the parameters, as OUTPUT_sd.

    parameters: a row for each. It has the posterior's mean, sd, low, median and high; prior_low,
        prior_median and prior_high; its width within a mode as a share of the prior's, in scores;
        and whether it has a log scale.
    draws, prior_draws: a column for each of those.
    fit: a row for each measured point, with its series, output, case, entry, position, observed
        value and sd. The model's band is low, median and high, and with the noise it is data_low to
        data_high. The residual is the datum less the most probable fit, in standard deviations.
    goodness: a row for each series. See `findings.goodness`.
    pairs: the parameters that trade off, strongest first: first, second and their rank correlation.
    undetermined: the parameters of which the data, taken alone, say little.
    """

    parameters: pd.DataFrame
    draws: pd.DataFrame
    prior_draws: pd.DataFrame
    fit: pd.DataFrame
    goodness: pd.DataFrame
    pairs: pd.DataFrame
    undetermined: tuple[str, ...]
    change: Change
    findings: tuple[Finding, ...]


def tabulate(snapshot: Snapshot) -> Calibration:
    """Sample the posterior, unless that was just done. Raises `Unavailable` with too few trials."""
    return tables_of(calibrate(snapshot))


@lru_cache(maxsize=1)
def tables_of(calibrated: Calibrated) -> Calibration:
    rng, dim = np.random.default_rng(calibrated.seed), calibrated.observed.scores.parameters
    draws = pd.DataFrame(calibrated.values(calibrated.scores))
    parameters = _parameters(calibrated, draws)
    fits, change = goodness(calibrated), expected_change(calibrated)
    widths = parameters["width"].iloc[:dim]
    return Calibration(
        parameters=parameters,
        draws=draws,
        prior_draws=pd.DataFrame(calibrated.values(rng.normal(size=calibrated.scores.shape))),
        fit=_fit(calibrated, rng),
        goodness=fits,
        pairs=_pairs(draws.iloc[:, :dim]),
        undetermined=tuple(widths.index[widths > _UNDETERMINED]),
        change=change,
        findings=findings(calibrated, fits, change),
    )


def _parameters(calibrated: Calibrated, draws: pd.DataFrame) -> pd.DataFrame:
    observed, scores = calibrated.observed, calibrated.scores
    table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std()})
    table[["low", "median", "high"]] = draws.quantile(_ENDS).T.to_numpy()
    priors = [entry for prior in observed.priors.values() for entry in prior.entries()]
    priors += observed.noises.values()
    ends = [prior.at([-NINETY, 0, NINETY]) for prior in priors]
    table[["prior_low", "prior_median", "prior_high"]] = np.array(ends)
    alone = np.c_[observed.scores.alone(scores), scores[:, observed.scores.parameters :]]
    within = alone - pd.DataFrame(alone).groupby(calibrated.regions).transform("mean").to_numpy()
    return table.assign(width=within.std(axis=0), log=[prior.log for prior in priors])


def _fit(calibrated: Calibrated, rng: np.random.Generator) -> pd.DataFrame:
    scores = calibrated.scores[:: max(1, len(calibrated.scores) // _BAND_DRAWS)]
    predicted, residuals = calibrated.predicted(scores), residuals_at_best(calibrated)
    cases, parts = calibrated.problem.cases, []
    for each in calibrated.observed.series:
        mean, variance, noise = predicted[each.label]
        spread = rng.normal(size=(len(scores), 1))  # the same at every point, for smooth bands
        low, median, high = np.quantile(mean + spread * np.sqrt(variance), _ENDS, axis=0)
        data_low, _, data_high = np.quantile(mean + spread * np.sqrt(variance + noise), _ENDS, 0)
        every = [part + key for part, shape in each.shapes.items() for key in shape]
        places = {key: place for place, key in enumerate(every)}
        columns = {
            "series": each.label,
            "output": each.name,
            "case": str(cases.names[each.case]) if cases else "",
            "entry": [each.label + key for key in each.keys],
            "position": [places[key] for key in each.keys],
            "observed": each.values,
            "sd": np.sqrt(np.median(noise, axis=0)),
            "low": low,
            "median": median,
            "high": high,
            "data_low": data_low,
            "data_high": data_high,
            "residual": residuals[each.label],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _pairs(draws: pd.DataFrame) -> pd.DataFrame:
    first, second = np.triu_indices(draws.shape[1], 1)
    correlations = draws.corr("spearman").to_numpy()[first, second]
    names = draws.columns
    table = pd.DataFrame({"first": names[first], "second": names[second]})
    table = table.assign(correlation=correlations)[np.abs(correlations) >= _TRADE_OFF]
    return table.sort_values("correlation", key=np.abs, ascending=False, ignore_index=True)
