"""Design problems from the literature, each as [objective, constraints that hold at or below 0]."""

from collections.abc import Callable
from functools import cache

import numpy as np
from pymoo.problems import get_problem

BAND = 0.01  # within which an equality counts as met


def from_pymoo(name: str) -> tuple[list[tuple[float, float]], Callable[[np.ndarray], np.ndarray]]:
    """The bounds and the function of a problem of the CEC 2006 suite."""
    problem = get_problem(name)

    def evaluate(s: np.ndarray) -> np.ndarray:
        f, g, h = problem.evaluate(s, return_values_of=["F", "G", "H"])
        return np.r_[f, g, h - BAND, -h - BAND]

    return list(zip(problem.xl.tolist(), problem.xu.tolist(), strict=True)), evaluate


@cache
def bays() -> tuple[np.ndarray, np.ndarray]:
    """Each bar's strain per free displacement, and its length."""
    position = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    incidence = (
        np.eye(6)[[2, 0, 3, 1, 3, 1, 3, 2, 1, 0]] - np.eye(6)[[4, 2, 5, 3, 2, 0, 4, 5, 2, 3]]
    )
    axis = incidence @ position
    length = np.linalg.norm(axis, axis=1)
    strain = np.einsum("bn,bk->bnk", incidence[:, :4], axis / length[:, None] ** 2)
    return strain.reshape(10, 8), length


def ten_bar_truss(s: np.ndarray) -> np.ndarray:
    strain, length = bays()
    motion = np.linalg.solve(
        1e4 * (strain.T * s * length) @ strain, -100.0 * (np.arange(8) % 4 == 3)
    )
    return np.array([0.1 * s @ length, max(abs(motion)) - 2, 1e4 * max(abs(strain @ motion)) - 25])


def pressure_vessel(s: np.ndarray) -> np.ndarray:
    """The two thicknesses are whole numbers of sixteenths of an inch."""
    (shell, head), (radius, length) = s[:2] / 16, s[2:]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 * radius / 3)
    return np.array([cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1296e3 - volume])


def speed_reducer(s: np.ndarray) -> np.ndarray:
    """Golinski's gearbox. The number of teeth is whole."""
    (face, module, teeth), spans, shafts = s[:3], s[3:5], s[5:]
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += (0.7854 * spans + 7.4777 * shafts - 1.508 * face) @ shafts**2
    pitch = module * teeth
    stress = np.sqrt((745 * spans / pitch) ** 2 + [16.9e6, 157.5e6]) / (0.1 * shafts**3)
    ratios = np.r_[
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * spans**3 / (pitch * shafts**4),
        stress / [1100, 850],
        [pitch / 40, 5 * module / face, face / (12 * module)],
        (shafts * [1.5, 1.1] + 1.9) / spans,
    ]
    return np.r_[weight, ratios - 1]


def welded_beam(s: np.ndarray) -> np.ndarray:
    weld, length, depth, width = s
    cost = 1.10471 * weld**2 * length + 0.04811 * depth * width * (14 + length)
    direct, arm = 6000 / (2**0.5 * weld * length), np.hypot(length, weld + depth) / 2
    polar = 2**1.5 * weld * length * (length**2 / 12 + (weld + depth) ** 2 / 4)
    twisting = 6000 * (14 + length / 2) * arm / polar
    shear = np.sqrt(direct**2 + direct * twisting * length / arm + twisting**2)
    buckling = 4.013 * 3e7 * depth * width**3 / 6 / 196 * (1 - depth / 28 * 0.625**0.5)
    bending, sag = 504e3 / (width * depth**2), 2.1952 / (width * depth**3)
    return np.array([cost, shear - 13600, bending - 3e4, weld - width, sag - 0.25, 6000 - buckling])


def hollow_cantilever(s: np.ndarray) -> np.ndarray:
    """Svanberg's beam of square segments, with any number of them."""
    shares = -np.diff(np.linspace(1, 0, len(s) + 1) ** 3)
    return np.array([s.mean(), 125 * shares @ s**-3 - 1])


def levy(s: np.ndarray) -> np.ndarray:
    """Plus 10, so that a gap in per cent has a meaning."""
    w = (s - 1) / 4
    ripples = w[:-1] ** 2 @ (1 + 10 * np.sin(np.pi * (w[:-1] + 1) + 1) ** 2)
    ends = np.sin(np.pi * w[0]) ** 2 + w[-1] ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.array([10 + ripples + ends])
