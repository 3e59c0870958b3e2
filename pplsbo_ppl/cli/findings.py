"""What a study has found, gathered for a summary. Unless it is asked to fit, this loads no JAX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.api.posteriors import Sampled, cached_posterior, fit_posterior
from pplsbo_ppl.api.proposer import MODELS
from pplsbo_ppl.api.study import Study
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import names_of
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.store.trial import Trial

_SCORES = np.linspace(-6, 6, 2401)  # at which a posterior's moments are summed
_END = 1.6448536269514722  # the score of the upper end of a 90% interval


class Marginal(NamedTuple):
    """One parameter's posterior, with its central 90% interval."""

    mean: float
    sd: float
    low: float
    high: float


@dataclass(frozen=True)
class Findings:
    problem: Formulation
    trials: Sequence[Trial]  # with flat params
    best: Trial | None
    front: Sequence[Trial]
    question: str
    posterior: Mapping[str, Marginal]  # empty unless a calibration's is at hand
    warning: str  # the reasons to distrust it, or why a model has no answer
    is_fitted: bool  # whether the models were asked about the latest results
    is_lucky: bool  # whether `best` is only the best observed of noisy results

    @classmethod
    def of(cls, study: Study, fit: bool) -> Self:
        """Gather them. Without `fit`, a model's answers are those that were last stored."""
        problem = study._formulation
        best = study._best(fit)  # first, so that during a run it is among the trials
        front = study._front(fit or not problem.uncertainty)
        trials = [entry.trial for entry in study._store.current()]
        variables, warning = Sampled({}, "")
        if problem.observed and best:
            variables, warning = _posterior(study, fit)
        if fit and problem.uncertainty and not (best or front):
            warning = _why_no_estimate(study)
        question = study._question()
        is_lucky = best is not None and study._is_only_observed(best)
        posterior = marginals(variables)
        return cls(problem, trials, best, front, question, posterior, warning, fit, is_lucky)


def _why_no_estimate(study: Study) -> str:
    """Return why no design could be assessed, or "" if it is the limits that none meets."""
    from pplsbo_ppl.analysis.reliability import estimator_of

    try:
        with MODELS:
            estimator_of(study._for_models())
    except Unavailable as reason:
        return str(reason)
    return ""


def _posterior(study: Study, fit: bool) -> Sampled:
    if (cached := cached_posterior(study)) or not fit:
        return cached or Sampled({}, "")
    say("Sampling the posterior…")
    try:
        return fit_posterior(study)
    except Unavailable as reason:
        return Sampled({}, str(reason))


def marginals(posterior: Mapping[str, Uncertain]) -> dict[str, Marginal]:
    """Return the posterior of each entry of the parameters, taken alone."""
    weights, found = np.exp(-0.5 * _SCORES**2), {}
    for name, variable in posterior.items():
        for entry_name, entry in zip(
            names_of(name, variable.size), variable.entries(), strict=True
        ):
            values = entry.at(_SCORES)
            mean = float(np.average(values, weights=weights))
            sd = float(np.average((values - mean) ** 2, weights=weights) ** 0.5)
            found[entry_name] = Marginal(mean, sd, *entry.at([-_END, _END]).tolist())
    return found
