"""Each output's posterior as the NumPyro model behind it, so that any engine can sample that."""

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.custom.posterior import CustomModel, CustomPosterior
from pplsbo_ppl.surrogate.levels import Corrected, as_parent
from pplsbo_ppl.surrogate.model import Fitted
from pplsbo_ppl.surrogate.prediction import Standardisation
from pplsbo_ppl.surrogate.settings import Surrogate
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.discrepancy import DiscrepancyModel, Parent
from pplsbo_ppl.surrogate.warped.fit import is_off, switched
from pplsbo_ppl.surrogate.warped.model import HeldSubspace, PriorOptions
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.warps import Span


def numpyro_models(
    fitted: Fitted, results: Observations, outputs: list[int]
) -> list[tuple[CustomPosterior, np.ndarray | None]]:
    """Return each output's model of the `results`, with the mode that was found, if any.

    Where an output follows a cheaper level of fidelity, it is the model of the discrepancy.
    """
    found = []
    shared: dict[tuple[PriorOptions, bool], CustomModel] = {}  # so they share compiled code
    for output in outputs:
        part, place = fitted.owner(output)
        if isinstance(part, CustomPosterior):
            model, mode = part.model, None
        elif len(part.sources) > 1:
            model, mode = _discrepancy(fitted, results, output)
        else:
            assert isinstance(part, GaussianProcess)
            level, basis = part.levels[0], part.subspace.basis
            mode, options, layout = level.logs[place], level.priors[place], layout_of(*basis.shape)
            subspace = part.subspace
            if off := is_off(mode, layout):
                mode, subspace = switched(mode, layout, on=True), CrossFit.known(0 * basis)
            held = HeldSubspace(results.designs, subspace, part.period, options, part.zeros)
            model = shared.setdefault((options, off), CustomModel(Surrogate(held)))
        found.append((model.fit(results.designs, results.outputs[:, output]), mode))
    return found


def _discrepancy(
    fitted: Fitted, results: Observations, output: int
) -> tuple[CustomModel, np.ndarray]:
    """Return the model of what the last level adds to its parent, and its mode."""
    part, place = fitted.owner(output)
    process = part.process if isinstance(part, Corrected) else part
    assert isinstance(process, GaussianProcess)
    level = process.levels[-1].take([place])

    below, place = fitted.levels[part.sources[-2]].owner(output)
    mean, covariance = as_parent(below).take([place]).joint(results.designs)
    parent = Parent(mean[0], covariance[0])

    # A `CustomModel` is given the standardised output, so the warp must set out from that.
    scale, span = Standardisation.of(results.outputs[:, output]), level.warps[0].span
    warp = level.warps[0]._replace(span=Span(scale.apply(span.least), span.width / scale.spread))
    model = DiscrepancyModel(
        parent, warp, process.subspace.basis, process.period, level.priors[0], process.zeros
    )
    return CustomModel(Surrogate(model)), np.r_[level.logs[0], np.log(level.amplitude), level.rho]
