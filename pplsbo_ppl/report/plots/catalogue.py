"""Which figure draws which table."""

from collections.abc import Callable

from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import calibration, decisions, front, latent, structure, surrogate
from pplsbo_ppl.report.plots.style import Scene, finish

_PLOTS: dict[str, Callable[[Scene], Figure]] = {
    "convergence": decisions.convergence,
    "placement": decisions.placement,
    "margins": decisions.margins,
    "cases": decisions.cases,
    "by_case": decisions.by_case,
    "deciding": decisions.by_case,
    "estimates": decisions.estimates,
    "blame": decisions.blame,
    "nines": decisions.nines,
    "prices": decisions.prices,
    "headroom": decisions.headroom,
    "freedom": decisions.freedom,
    "curves": decisions.curves,
    "front": front.front,
    "estimated_front": front.front,
    "hypervolume": front.hypervolume,
    "along_front": front.along_front,
    "trade_offs": front.trade_offs,
    "explained": structure.explained,
    "dimensions": structure.dimensions,
    "loadings": structure.loadings,
    "importance": structure.importance,
    "turning": structure.turning,
    "noise": structure.noise,
    "outliers": structure.outliers,
    "scores": latent.scores,
    "trend": latent.trend,
    "leave_one_out": surrogate.leave_one_out,
    "calibration": surrogate.calibration,
    "levels": surrogate.levels,
    "agreement": surrogate.agreement,
    "spending": surrogate.spending,
    "parameters": calibration.parameters,
    "draws": calibration.parameters,
    "prior_draws": calibration.parameters,
    "pairs": calibration.pairs,
    "fit": calibration.fit,
    "residuals": calibration.residuals,
    "goodness": calibration.residuals,
}


def draw(name: str, scene: Scene) -> Figure:
    return finish(_PLOTS[name](scene))
