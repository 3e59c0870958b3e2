"""One output's posterior as the NumPyro model behind it, so that any engine can sample that."""

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.custom.posterior import CustomModel, CustomPosterior
from pplsbo_ppl.surrogate.levels import as_parent
from pplsbo_ppl.surrogate.model import Fitted
from pplsbo_ppl.surrogate.prediction import Standardisation
from pplsbo_ppl.surrogate.settings import Surrogate
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.discrepancy import DiscrepancyModel, Parent
from pplsbo_ppl.surrogate.warped.fit import is_off, switched
from pplsbo_ppl.surrogate.warped.model import HeldSubspace
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.warps import Span


def numpyro_models(
    fitted: Fitted, results: Observations, outputs: list[int]
) -> list[tuple[CustomPosterior, np.ndarray | None]]:
    """Return each output's model of the `results`, with the mode that was found, if any.

    Where an output follows a cheaper level of fidelity, it is the model of the discrepancy.
    """
    found: list[tuple[CustomPosterior, np.ndarray | None]] = []
    shared = {}  # outputs with one model share its compiled code
    for output in outputs:
        (part, place), values = fitted.owner(output), results.outputs[:, output]
        if isinstance(part, CustomPosterior):
            found.append((part.model.fit(results.designs, values), None))
            continue
        process = part if isinstance(part, GaussianProcess) else part.process  # type: ignore[attr-defined]
        level, basis = process.levels[-1].take([place]), process.subspace.basis
        start, options, layout = level.logs[0], level.priors[0], layout_of(*basis.shape)
        if len(part.sources) > 1:
            below, place = fitted.levels[part.sources[-2]].owner(output)
            parent = Parent(
                *(each[0] for each in as_parent(below).take([place]).joint(results.designs))
            )
            scale, span = Standardisation.of(values), level.warps[0].span
            warp = level.warps[0]._replace(
                span=Span(scale.apply(span.least), span.width / scale.spread)
            )
            model = CustomModel(
                Surrogate(DiscrepancyModel(parent, warp, basis, process.period, options))
            )
            start = np.r_[start, np.log(level.amplitude), level.rho]
        else:
            off = is_off(start, layout)
            if (options, off) not in shared:
                subspace = CrossFit.known(0 * basis) if off else process.subspace
                held = HeldSubspace(results.designs, subspace, process.period, options)
                shared[options, off] = CustomModel(Surrogate(held))
            model = shared[options, off]
            start = switched(start, layout, on=True) if off else start
        found.append((model.fit(results.designs, values), start))
    return found
