"""Which figure draws which table."""

from collections.abc import Callable

from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import (
    decisions,
    front,
    latent,
    levels,
    rows,
    search,
    structure,
    surrogate,
)
from pplsbo_ppl.report.plots.style import Scene, finish

_PLOTS: dict[str, Callable[[Scene], Figure]] = {
    "convergence": search.convergence,
    "placement": search.placement,
    "margins": search.margins,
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
    "noise": rows.noise,
    "outliers": rows.outliers,
    "scores": latent.scores,
    "trend": latent.trend,
    "leave_one_out": surrogate.leave_one_out,
    "calibration": surrogate.calibration,
    "levels": levels.levels,
    "agreement": levels.agreement,
    "spending": levels.spending,
}


def draw(name: str, scene: Scene) -> Figure:
    return finish(_PLOTS[name](scene))
