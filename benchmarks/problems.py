"""Test problems, by name and by group: minimise y[0] subject to y[1:] <= 0.

An optimum is the best value known from SLSQP or differential evolution with no limit on
evaluations. The 16-variable truss agrees with the published 379.61 lb.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.special import expit

from benchmarks import classics, cutest
from benchmarks.classics import from_pymoo

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Benchmark:
    bounds: Sequence[tuple[float, float]]
    evaluate: Function
    optimum: float
    noise: float = 0.0  # standard deviation added to the objective that an optimiser sees
    integers: tuple[int, ...] = ()  # columns that are rounded, for an optimiser that cannot
    # Of the equalities h. The outputs then end with h - tolerances and with -h - tolerances.
    tolerances: tuple[float, ...] = ()

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return self.evaluate(self.rounded(design))

    def rounded(self, design: np.ndarray) -> np.ndarray:
        design = np.array(design, float)
        design[list(self.integers)] = design[list(self.integers)].round()
        return design

    def split(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective with the inequalities, and the equalities' residuals."""
        count = len(outputs) - 2 * len(self.tolerances)
        above, below = np.split(outputs[count:], 2)
        return outputs[:count], (above - below) / 2

    def gap(self, design: np.ndarray) -> float:
        """Per cent above the optimum, free of noise; infinite for an infeasible design."""
        y = self(design)
        if not np.isfinite(y).all() or np.any(y[1:] > 0):
            return np.inf
        return float(100 * (y[0] - self.optimum) / abs(self.optimum))


def illustrative(s: np.ndarray) -> np.ndarray:
    drift = 1e-3 * np.sum(s[2:])
    a, b = s[0] ** 2, s[1] ** 2
    wave = (2 * b + 1) / 3 * np.sin(9 * a + 1) * np.cos(6 * b + 2)
    return np.array([wave + drift, 0.75 - s[0] - s[1] - drift])


def timoshenko_tip(s: np.ndarray) -> float:
    """Tip deflection in mm by virtual work, integrated exactly from the tip to the clamp."""
    young, width = 2e5, 5.0
    shear_modulus = 5 / 6 * young / 2.6
    lengths = [500 - s[0] - s[1], s[1], s[0]]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    shear, moment, arm, tip = 120.0, 0.0, 0.0, 0.0
    for length, depth in zip(lengths, s[:1:-1], strict=True):
        weight = 7.7e-5 * width * depth
        t = length * (nodes + 1) / 2
        curvature = (moment + shear * t + weight * t**2 / 2) / (young * width * depth**3 / 12)
        slip = (shear + weight * t) / (shear_modulus * width * depth)
        tip += length / 2 * weights @ (curvature * (arm + t) + slip)
        moment += shear * length + weight * length**2 / 2
        shear += weight * length
        arm += length
    return tip


def step_price(depth: np.ndarray) -> np.ndarray:
    steps = expit(100 * (depth[:, None] - [30, 40, 50]))
    return depth * (0.0963 + steps @ [-0.0450, 0.0662, 0.0313])


def periodic_price(depth: np.ndarray) -> np.ndarray:
    return 0.0513 * depth + 0.69 * (1 + np.cos(0.3 * depth))


def cantilever(price: Function, s: np.ndarray) -> np.ndarray:
    area = np.array([s[0], s[1], 500 - s[0] - s[1]]) @ s[2:]
    return np.array([1.08e-4 * area + price(s[2:]).sum(), timoshenko_tip(s) - 2])


def stepped_beam(s: np.ndarray, apart: bool = False) -> np.ndarray:
    """A 500 cm cantilever of equal segments, each with a width and a height, under 50 kN."""
    width, height = s.reshape(-1, 2).T
    length, load = 500 / len(width), 5e4
    root = 500 - length * np.arange(len(width))
    rigidity = 2e7 * width * height**3 / 12
    tip = np.sum(load * (root**3 - (root - length) ** 3) / (3 * rigidity))
    stress = load * root / (width * height**2 / 6)
    slenderness = height / width
    limits = np.array([stress - 14000, slenderness - 20])
    return np.r_[
        length * width @ height, tip - 2.7, limits.ravel() if apart else limits.max(axis=1)
    ]


@cache
def _tower() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bar's strain per free displacement, its length, and its group."""
    plan = np.array([[0, 0], [120, 0], [120, 120], [0, 120]])
    position = np.array([[*plan[k % 4], 240 - 60 * (k // 4)] for k in range(20)], float)
    storey = []
    for here, there in pairwise([0, 1, 2, 3, 0]):
        storey += [(here, here + 4, 0), (here, there + 4, 1), (there, here + 4, 1)]
        storey += [(here, there, 2)]
    storey += [(0, 2, 3), (1, 3, 3)]
    bars = np.concatenate([np.array(storey) + 4 * level for level in range(4)])
    incidence = np.eye(20)[bars[:, 1]] - np.eye(20)[bars[:, 0]]
    axis = incidence @ position
    length = np.linalg.norm(axis, axis=1)
    strain = np.einsum("bn,bk->bnk", incidence[:, :16], axis / length[:, None] ** 2)
    return strain.reshape(72, 48), length, bars[:, 2]


def truss(s: np.ndarray) -> np.ndarray:
    """The 72-bar tower under its two load cases, with 16 group areas or 72 bar areas."""
    weight, sway, stress = truss_parts(s)
    return np.array([weight, np.abs(sway).max() - 0.25, np.abs(stress).max() - 25])


def truss_parts(s: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Its weight, 16 signed sways and 144 signed stresses."""
    strain, length, group = _tower()
    volume = (s if len(s) == 72 else s[group]) * length
    force = np.zeros((16, 3, 2))
    force[0, :, 0] = [5, 5, -5]
    force[:4, 2, 1] = -5
    stiffness = 1e4 * (strain.T * volume) @ strain
    motion = np.linalg.solve(stiffness, force.reshape(48, 2))
    sway = motion.reshape(16, 3, 2)[:4, :2]
    return 0.1 * volume.sum(), sway.ravel(), 1e4 * (strain @ motion).ravel()


@cache
def _ridge_basis() -> np.ndarray:
    phase = np.arange(50)[:, None] ** 2 + 1
    return np.linalg.qr(np.sin(phase * [1.0, 2.3, 3.7])).Q


def ridge(s: np.ndarray) -> np.ndarray:
    """Three dense directions in 50 variables."""
    a, b, c = s @ _ridge_basis()
    bowl = (a - 1.2) ** 2 + 2 * (b + 0.8) ** 2
    cost = bowl + np.exp(-0.7 * c) + 0.3 * np.sin(3 * a + b)
    return np.array([cost, a * a + c * (c + 0.5) - 1.5, 0.4 * a - b - 0.9])


@cache
def _mode_shapes() -> np.ndarray:
    x = (np.arange(120) + 0.5) / 120
    return np.linalg.qr(np.cos(np.pi * np.outer(x, [1, 4, 9])) * np.exp(-2 * x)[:, None]).Q


def profile(s: np.ndarray) -> np.ndarray:
    """A lift-and-drag caricature: 120 shape variables act through three smooth modes."""
    camber, thickness, reflex = s @ _mode_shapes()
    lift = 2 * np.tanh(0.5 * camber + 0.2 * reflex) + 0.1 * thickness
    drag = 1 + 0.3 * lift**2 + 0.4 * np.logaddexp(0, 2 * thickness) + 0.3 * (reflex - 0.7) ** 2
    return np.array([drag, 1.1 - lift, 0.2 * camber**2 - thickness - 0.8])


@cache
def _shared() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(1)
    basis, mixtures = np.linalg.qr(rng.normal(size=(50, 4))).Q, rng.normal(size=(2, 4, 12)) / 2
    phases, aim = 6 * rng.random(12), rng.normal(size=4)
    aim *= 2 / np.linalg.norm(aim)
    return basis, mixtures, phases, aim, 0.3 * (rng.normal(size=4) - aim)


def shared_directions(s: np.ndarray) -> np.ndarray:
    """A cost and twelve limits, which all read the same four dense directions in 50 variables."""
    basis, (waves, bowls), phases, aim, safe = _shared()
    z = np.array([s @ basis, safe])
    here, there = np.sin(1.3 * z @ waves + phases) + 0.4 * (z @ bowls) ** 2
    cost = 1 + np.sum((z[0] - aim) ** 2) + 0.3 * np.sin(3 * z[0, 0] + z[0, 1])
    return np.r_[cost, here - there - 0.6]


_HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(s: np.ndarray) -> np.ndarray:
    """Hartmann's four wells in six variables, inside the unit ball. No trend, no subspace."""
    wells = np.exp(-np.sum(_HARTMANN_RATES * (s - _HARTMANN_CENTRES) ** 2, axis=1))
    return np.array([-wells @ [1.0, 1.2, 3.0, 3.2], np.linalg.norm(s) - 1])


def chain(s: np.ndarray) -> np.ndarray:
    """Energy of ten coupled springs, with a limit on their mean stretch."""
    rest = 0.6 * np.sin(np.arange(1, 11)) + 0.3
    energy = np.linspace(1.5, 0.2, 10) @ (s - rest) ** 2 + 0.3 * np.sum(np.diff(s) ** 2)
    return np.array([1 + energy, np.mean(s + 0.3 * s**2) - 0.2])


_BEAM = [(100.0, 200.0)] * 2 + [(20.0, 70.0)] * 3
_GEARBOX = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_WELD = [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)]
BUILT_IN = {
    "illustrative": Benchmark([(0, 1)] * 20, illustrative, -0.816744),
    "cantilever_step": Benchmark(_BEAM, partial(cantilever, step_price), 6.36957),
    "cantilever_periodic": Benchmark(_BEAM, partial(cantilever, periodic_price), 6.46603),
    "truss72": Benchmark([(0.1, 3)] * 16, truss, 379.615),
    "stepped_beam30": Benchmark([(1, 5), (30, 65)] * 15, stepped_beam, 61948.77),
    "ridge50": Benchmark([(-1, 1)] * 50, ridge, 1.103248),
    "truss72_ungrouped": Benchmark([(0.1, 3)] * 72, truss, 288.807),
    "hartmann6": Benchmark([(0, 1)] * 6, hartmann, -3.322368),
    "noisy_chain10": Benchmark([(-1, 1)] * 10, chain, 1.649692, noise=0.1),
    "profile120": Benchmark([(-1, 1)] * 120, profile, 1.470836),
    "g7": Benchmark(*from_pymoo("g7"), 24.306209),
    "g10": Benchmark(*from_pymoo("g10"), 7049.24802),
    "g19": Benchmark(*from_pymoo("g19"), 32.655593),
    "truss10": Benchmark([(0.1, 35)] * 10, classics.ten_bar_truss, 5060.854),
    "stepped_beam30_apart": Benchmark(
        [(1, 5), (30, 65)] * 15, partial(stepped_beam, apart=True), 61948.77
    ),
    "shared50": Benchmark([(-1, 1)] * 50, shared_directions, 3.824263),
    "g15_equalities": Benchmark(*from_pymoo("g15"), 961.70019),
    "pressure_vessel": Benchmark(
        [(1, 99)] * 2 + [(10, 200)] * 2, classics.pressure_vessel, 6059.714, integers=(0, 1)
    ),
    "g1": Benchmark(*from_pymoo("g1"), -15.0),
    "g9": Benchmark(*from_pymoo("g9"), 680.630057),
    "g18": Benchmark(*from_pymoo("g18"), -0.866025),
    "g14_equalities": Benchmark(*from_pymoo("g14"), -48.140817),
    "speed_reducer": Benchmark(_GEARBOX, classics.speed_reducer, 2994.471, integers=(2,)),
    "welded_beam": Benchmark(_WELD, classics.welded_beam, 1.724852),
    "levy8": Benchmark([(-10, 10)] * 8, classics.levy, 10.0),
    "hollow_cantilever100": Benchmark([(1, 10)] * 100, classics.hollow_cantilever, 4.205617),
    "noisy_truss10": Benchmark([(0.1, 35)] * 10, classics.ten_bar_truss, 5060.854, noise=50.0),
}
_CUTEST = cutest.TUNING | cutest.SET_ASIDE

TUNING = [*cutest.TUNING, *BUILT_IN]
GROUPS = {
    "set-aside": list(cutest.SET_ASIDE),
    "cutest": list(cutest.TUNING),
    "own": [name for name, benchmark in BUILT_IN.items() if not benchmark.noise],
    "noisy": [name for name, benchmark in BUILT_IN.items() if benchmark.noise],
}


def optimum_of(name: str) -> float:
    """Return a problem's optimum without loading it."""
    return BUILT_IN[name].optimum if name in BUILT_IN else _CUTEST[name].optimum


@cache
def _loaded(name: str) -> Benchmark:
    entry = _CUTEST[name]
    bounds, evaluate, tolerances = cutest.load(entry)
    return Benchmark(
        bounds, evaluate, entry.optimum, integers=entry.integers, tolerances=tolerances
    )


class _Problems(Mapping[str, Benchmark]):
    """Every problem. One of CUTEst's is loaded when it is first asked for."""

    def __getitem__(self, name: str) -> Benchmark:
        return BUILT_IN[name] if name in BUILT_IN else _loaded(name)

    def __contains__(self, name: object) -> bool:
        return name in BUILT_IN or name in _CUTEST

    def __iter__(self) -> Iterator[str]:
        return iter([*BUILT_IN, *_CUTEST])

    def __len__(self) -> int:
        return len(BUILT_IN) + len(_CUTEST)


PROBLEMS = _Problems()
