"""Whether a calibration can be trusted: the model's fit to the data, and the surrogate's error.

s: draws    d: parameters    k: modelled points    f: functions drawn from the surrogate
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pplsbo_ppl.analysis.calibration.posterior import Calibrated
from pplsbo_ppl.problem.shapes import is_list

_RARE = 0.005  # the chance below which a sign of misfit is believed
_LEAST_RUN = 12  # points of a curve, from which its residuals are tested for a pattern
_REMOTE = 2.8  # a score that its prior all but rules out
_DRAWS = 250  # of the posterior, that are reweighed
_FUNCTIONS = 100  # that are drawn from the surrogate to do so
_MOST_SHIFT, _MOST_STRETCH = 0.15, 0.1  # of a `Change` that does not matter
_MOST_FAILING = 0.05  # of the posterior, that may lie where the simulator fails
_MINOR = 0.02  # the share of a mode that needs no simulation near it


class Finding(NamedTuple):
    topic: str  # "fit", "simulations", "priors", "failures", "modes" or "sampling"
    is_warning: bool
    headline: str
    detail: str
    advice: str = ""

    @property
    def text(self) -> str:
        return f"{self.headline}. {self.detail} {self.advice}".strip()


class Change(NamedTuple):
    """How far an exact surrogate is expected to move the parameter that it moves most."""

    shift: float  # of its mean, in its standard deviations
    stretch: float  # of its standard deviation, as a share
    is_extrapolated: bool  # whether some mode has no simulation near it

    @property
    def matters(self) -> bool:
        return self.is_extrapolated or self.shift > _MOST_SHIFT or self.stretch > _MOST_STRETCH


def residuals_at_best(calibrated: Calibrated) -> dict[str, np.ndarray]:
    """Return each series' data less the most probable fit, in standard deviations."""
    best = max(calibrated.modes, key=lambda mode: mode.height)
    predicted, found = calibrated.predicted(best.centre[None]), {}
    for each in calibrated.observed.series:
        mean, variance, noise = predicted[each.label][:, 0]
        found[each.label] = (each.values - mean) / np.sqrt(variance + noise)
    return found


def goodness(calibrated: Calibrated) -> pd.DataFrame:
    """Return a row for each series: its points, the root mean square of its residuals, and the
    chances that noise alone gives residuals as large, and neighbours as alike."""
    residuals, dim = residuals_at_best(calibrated), calibrated.observed.scores.parameters
    best = max(calibrated.modes, key=lambda mode: mode.height)
    fitted = dim - np.sum(best.factor[:dim] ** 2)  # the parameters that the data have set
    free = max(1 - fitted / sum(map(len, residuals.values())), 0)
    rows = {}
    for each in calibrated.observed.series:
        own = residuals[each.label]
        freedom, squares = max(free * len(own), 1), own @ own
        pattern = np.nan
        if len(own) >= _LEAST_RUN and is_list(each.shapes.get("", ("",))) and squares > free:
            pattern = special.ndtr(-np.sqrt(len(own)) * (own[1:] @ own[:-1]) / squares)
        rms, size = np.sqrt(squares / len(own)), stats.chi2.sf(squares, freedom)
        rows[each.label] = len(own), freedom, rms, size, pattern
    columns = ["points", "freedom", "rms", "p_size", "p_pattern"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def expected_change(calibrated: Calibrated) -> Change:
    """Draw whole functions from the surrogate, and reweigh the posterior's draws by each."""
    emulation, rng = calibrated.emulation, np.random.default_rng(calibrated.seed)
    likelihood, dim = emulation.likelihood, calibrated.observed.scores.parameters
    scores = calibrated.scores[:: max(1, len(calibrated.scores) // _DRAWS)]
    designs, means = likelihood.scores.designs(scores), []
    for case, experiment in enumerate(likelihood.experiments):
        process, errors = emulation.processes[case], emulation.errors[case]
        # The points' models err together, as they did in leaving rows out.
        coupling = errors / (np.linalg.norm(errors, axis=0) + 1e-300)
        drawn = rng.normal(size=(_FUNCTIONS, len(scores), len(errors))) @ coupling  # (f, s, k)
        for point, (_, covariance) in enumerate(process.joints(designs)):
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(values.clip(0) + process.noise[point]) @ vectors.T
            drawn[..., point] = drawn[..., point] @ (root / np.linalg.norm(root, axis=0))
        mean, variance = experiment.modelled(designs)
        means.append((mean + drawn * np.sqrt(variance)) @ experiment.mixing + experiment.offsets)
    slack = np.concat([experiment.slack for experiment in likelihood.experiments])
    logs = [likelihood.log_posterior(scores, mean, slack) for mean in np.concat(means, axis=2)]
    weights = special.softmax(np.array(logs) - likelihood(scores), axis=1)  # (f, s)
    parameters = likelihood.scores.alone(scores)
    white = (parameters - parameters.mean(axis=0)) / (parameters.std(axis=0) + 1e-300)
    shifts = weights @ white
    stretches = np.sqrt((weights @ white**2 - shifts**2).clip(0)) - 1
    shift, stretch = (float(np.sqrt(np.mean(a**2, axis=0)).max()) for a in (shifts, stretches))
    return Change(shift, stretch, _is_extrapolated(calibrated, dim))


def _is_extrapolated(calibrated: Calibrated, dim: int) -> bool:
    rows = calibrated.emulation.rows
    for mode, share in zip(calibrated.modes, calibrated.shares, strict=True):
        if share <= _MINOR:
            continue
        for case in range(rows.case_count):
            scores = np.tile(mode.centre, (len(rows.complete(case)), 1))
            scores[:, :dim] = rows.observed.scores.of_designs(rows.designs[rows.complete(case)])
            if len(scores) < dim + 3 or mode.distances(scores).min() > 4 * dim + 12:
                return True
    return False


def findings(calibrated: Calibrated, fits: pd.DataFrame, change: Change) -> tuple[Finding, ...]:
    """Say in plain sentences what the user should know. Warnings come first."""
    found = [_on_fit(calibrated, fits, change), _on_simulations(change)]
    found += _on_priors(calibrated)
    if failures := calibrated.emulation.rows.failures():
        chances = failures.chance_of_failing(calibrated.observed.scores.designs(calibrated.scores))
        share = (chances.mean() - failures.chance) / (1 - failures.chance)
        if share > _MOST_FAILING:
            headline = f"About {share:.0%} of the posterior lies where the simulator fails"
            detail = "The surrogate only extrapolates there."
            advice = "If those values are not physical, narrow the priors."
            found.append(Finding("failures", True, headline, detail, advice))
    shares = np.sort(np.bincount(calibrated.regions))[::-1] / len(calibrated.regions)
    if len(shares := shares[shares >= 0.01]) > 1:
        headline = f"The posterior has {len(shares)} separate modes"
        detail = f"They hold {', '.join(f'{share:.0%}' for share in shares)} of the probability."
        advice = "A mean and a standard deviation describe it poorly, and so does one interval."
        found.append(Finding("modes", False, headline, detail, advice))
    if calibrated.warning:
        found.append(Finding("sampling", True, "The sampler had trouble", calibrated.warning))
    return tuple(sorted(found, key=lambda finding: not finding.is_warning))


def _on_fit(calibrated: Calibrated, fits: pd.DataFrame, change: Change) -> Finding:
    squares = fits["rms"] ** 2 * fits["points"]
    overall = stats.chi2.sf(squares.sum(), max(fits["freedom"].sum(), 1))
    advice = (
        "The intervals are then too narrow to trust. Check the data and their noise, or look for "
        "what the model leaves out."
    )
    if change.matters:
        advice += " More simulations may yet find a better fit."
    misfit = partial(Finding, "fit", True, "The model cannot fit the data within their noise")
    if min(overall, fits["p_size"].min() * len(fits)) < _RARE:
        worst = fits.sort_values(["p_size", "rms"], ascending=[True, False]).iloc[0]
        size = f"{worst['rms']:.3g} times the noise"
        return misfit(f"At the best fit, the residuals of {worst.name} are {size}.", advice)
    if fits["p_pattern"].min() * fits["p_pattern"].count() < _RARE:
        pattern = "follow a pattern, as independent noise would not"
        return misfit(f"The residuals of {fits['p_pattern'].idxmin()} {pattern}.", advice)
    medians = np.median(calibrated.scores[:, calibrated.observed.scores.parameters :], axis=0)
    for name, score in zip(calibrated.observed.noises, medians, strict=True):
        if score > _REMOTE:
            return misfit(f"The noise {name} comes out far above what its prior expects.", advice)
    rms = np.sqrt(squares.sum() / fits["points"].sum())
    if change.matters:
        detail = "But the surrogate is still too rough to tell."
        return Finding("fit", False, "The data show no misfit so far", detail)
    detail = f"Its residuals are {rms:.2f} times the noise."
    return Finding("fit", False, "The model fits the data within their noise", detail)


def _on_simulations(change: Change) -> Finding:
    if change.is_extrapolated:
        detail = "Too few lie near it for the surrogate to be trusted there."
    else:
        detail = (
            f"The surrogate's error could move a mean by about {change.shift:.2f} standard "
            f"deviations, and a width by {change.stretch:.0%}."
        )
    if change.matters:
        headline = "More simulations would still change the posterior"
        return Finding("simulations", True, headline, detail, "Raise the budget and run again.")
    headline = "More simulations near the posterior would hardly change it"
    return Finding("simulations", False, headline, detail)


def _on_priors(calibrated: Calibrated) -> list[Finding]:
    medians = np.median(calibrated.observed.scores.alone(calibrated.scores), axis=0)
    names = np.array([*calibrated.problem.designed.region.columns])[np.abs(medians) > _REMOTE]
    if not len(names):
        return []
    detail = f"They push {', '.join(names):.200} to the edge of what the priors allow."
    advice = "Widen the priors, or check the units of the data."
    return [Finding("priors", True, "The data are at odds with the priors", detail, advice)]
