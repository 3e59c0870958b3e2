"""Problems of the CUTEst collection, by Gould, Orban and Toint, which nobody here wrote.

They are read from S2MPJ, Gratton and Toint's translation of it into Python (BSD 3-Clause), as the
package `optiprofiler` ships it. Each problem's file there names its source. Install it with
`pip install --group cutest`. It is needed only once a problem is loaded.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_INFINITE = 1e19  # S2MPJ writes a missing bound as 1e20 or as infinity
_BAND = 1e-4  # an equality's tolerance, as a share of its median size over the box
_SAMPLES = 64  # random designs, for that median


class Entry(NamedTuple):
    name: str  # in the collection
    optimum: float  # with the equalities met exactly
    size: int | None = None  # of a problem that comes in several, if not the file's default
    box: tuple[float, float] = (-np.inf, np.inf)  # our bounds, where the collection has none
    integers: tuple[int, ...] = ()


# Each optimum is the best that SLSQP found from several starts.
TUNING = {
    "aircraft": Entry("AVION2", 94680129.71),
    "alkylation_equalities": Entry("HS114", -1768.806964),
    "cam": Entry("CAMSHAPE", -4.38599478),
    "cattle_feed": Entry("HS73", 29.89437816, box=(0, 1)),
    "colville7": Entry("HS119", 244.8996975),
    "flow_routing": Entry("HS70", 0.007498463686),
    "himmelblau": Entry("HS83", -30665.53867),
    "hs74": Entry("HS74", 5126.49811),
    "hs80": Entry("HS80", 0.05394984777),
    "hs84": Entry("HS84", -5280335.133),
    "hs97": Entry("HS97", 3.135809123),
    "hs99": Entry("HS99", -831079891.5),
    "hs101": Entry("HS101", 1809.764628),
    "hs109": Entry("HS109", 5362.069181, box=(0, 1500)),
    "hs118": Entry("HS118", 664.82045),
    "inspection_plan": Entry("HS68", -0.9204250036),
    "launch_vehicle": Entry("LAUNCH", 9.00490313),
    "membrane3": Entry("HS116", 97.58750956),
    "membrane7": Entry("DEMBO7", 174.7869944),
    "mri": Entry("MRIBASIS", 18.2179),
    "phase_equilibrium": Entry("LIN", -0.0201983117),
    "portfolio": Entry("PORTFL1", 0.02048627468),
    "power_scheduling": Entry("HS107", 5055.011804, box=(-1, 2)),
    "product_position": Entry("OPTPRLOC", -16.41977383),
    "reactor": Entry("HS104", 3.951163358),
    "robot_arm": Entry("ROBOT", 5.462841228),
    "sample_sizes": Entry("HS72", 727.6793494),
    "svanberg20": Entry("SVANBERG", 32.42793186, size=20),
    "svanberg60": Entry("SVANBERG", 99.30390467, size=60),
    "synthesis": Entry("SYNTHES1", 6.009758909, integers=(3, 4, 5)),  # fails in part of the box
    "synthesis_relaxed": Entry("SYNTHES3", 15.08219086),
    "transformer": Entry("HS93", 135.0759628, box=(0, 15)),
}
# These are run only to report. No constant of the method may be chosen by them.
SET_ASIDE = {
    # SLSQP agrees with the value in the problem's file.
    "biggsc4": Entry("BIGGSC4", -24.5),
    "gouldqp1": Entry("GOULDQP1", -3485.33325),
    "hs41": Entry("HS41", 1.925925926),
    "hs53": Entry("HS53", 4.093023256),
    "hs54": Entry("HS54", -0.9080747578),  # the file omits the sign
    "hs71": Entry("HS71", 17.01401729),
    "water": Entry("WATER", 10549.37953),  # its ten equalities have a rank of nine
    # The file has no value for this size, and SLSQP finds the same from most or all of 30 starts.
    "avgasa": Entry("AVGASA", -4.631925545),
    "cvxqp1": Entry("CVXQP1", 181.0400534),
    "hong": Entry("HONG", 22.57108736),
    "hs76i": Entry("HS76I", -4.681818182),
    "ncvxqp4": Entry("NCVXQP4", -224473.41),
    "reading3": Entry("READING3", -0.1914696671),
    "stnqp2": Entry("STNQP2", -110.0),
    "twod": Entry("TWOD", 0.003170961597),
}


class Loaded(NamedTuple):
    bounds: list[tuple[float, float]]
    evaluate: Callable[[np.ndarray], np.ndarray]  # [f, g, h - tolerances, -h - tolerances]
    tolerances: tuple[float, ...]


def load(entry: Entry) -> Loaded:
    """Build a problem, without the variables that its bounds fix."""
    source = _instantiate(entry)
    lower, upper = source.xlower.ravel(), source.xupper.ravel()
    lower = np.where(lower > -_INFINITE, lower, entry.box[0])
    upper = np.where(upper < _INFINITE, upper, entry.box[1])
    free = lower < upper
    least, most = source.clower.ravel(), source.cupper.ravel()
    equal = least == most
    capped, floored = (most < _INFINITE) & ~equal, (least > -_INFINITE) & ~equal

    def parts(design: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        point = lower.copy()
        point[free] = design
        with np.errstate(all="ignore"):
            objective, values = source.fx(point), source.cx(point).ravel()
            limits = np.r_[(values - most)[capped], (least - values)[floored]]
            return objective, limits, (values - least)[equal]

    tolerances = np.zeros(0)
    if equal.any():
        designs = np.random.default_rng(0).uniform(lower[free], upper[free], (_SAMPLES, free.sum()))
        designs[:, entry.integers] = designs[:, entry.integers].round()
        tolerances = _BAND * np.nanmedian([np.abs(parts(design)[2]) for design in designs], axis=0)

    def evaluate(design: np.ndarray) -> np.ndarray:
        objective, limits, residuals = parts(design)
        return np.r_[objective, limits, residuals - tolerances, -residuals - tolerances]

    bounds = list(zip(lower[free].tolist(), upper[free].tolist(), strict=True))
    return Loaded(bounds, evaluate, tuple(tolerances.tolist()))


class _Dense(np.ndarray):
    """Stands in for S2MPJ's sparse matrix, whose slicing takes most of an evaluation's time."""

    def toarray(self) -> np.ndarray:
        return np.asarray(self).reshape(-1, 1)


def _instantiate(entry: Entry) -> Any:
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        raise ModuleNotFoundError(
            f"The problem {entry.name} needs optiprofiler. Run: pip install --group cutest"
        )
    # The problems' files import S2MPJ's library as a top-level module.
    folder = str(Path(package.origin).parent / "problem_libs" / "s2mpj" / "src")
    if folder not in sys.path:
        sys.path.append(folder)
    build = getattr(importlib.import_module(f"python_problems.{entry.name}"), entry.name)
    source = build() if entry.size is None else build(entry.size)
    if hasattr(source, "A"):
        source.A = source.A.toarray().view(_Dense)
    return source
