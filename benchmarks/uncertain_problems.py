"""Design problems with uncertain inputs, whose true functions are cheap enough to sample.

A function takes a dict of arrays, so that it serves both as the simulator and for Monte Carlo.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]


class Uncertain(NamedTuple):
    bounds: dict[str, tuple[float, float]]
    inputs: dict[str, tuple[float, float]]  # normal, each with its mean and standard deviation
    scatter: dict[str, float]  # the standard deviation by which a variable is off
    simulate: Callable[[Values], dict[str, Any]]
    limits: dict[str, float]  # each output is at most 0 with this probability
    budget: int
    spreads: float | None = None  # minimise the mean of f plus so many of its standard deviations


def cantilever(v: Values) -> dict[str, Any]:
    """Wu's beam under a horizontal and a vertical load."""
    w, t, length = v["w"], v["t"], 100.0
    stress = 600 * v["Y"] / (w * t**2) + 600 * v["X"] / (w**2 * t)
    tip = 4 * length**3 / (v["E"] * w * t) * np.hypot(v["Y"] / t**2, v["X"] / w**2)
    return {"f": w * t, "g1": stress / v["R"] - 1, "g2": tip / 2.2535 - 1}


def youn_choi(v: Values) -> dict[str, Any]:
    x, y = v["x1"], v["x2"]
    return {
        "f": x + y,
        "g1": 1 - x**2 * y / 20,
        "g2": 1 - (x + y - 5) ** 2 / 30 - (x - y - 12) ** 2 / 120,
        "g3": 1 - 80 / (x**2 + 8 * y + 5),
    }


_NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
_SPANS = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
_LENGTHS = np.linalg.norm(_SPANS, axis=1)
_BY_NODE = np.zeros((10, 6, 2))
_BY_NODE[np.arange(10), _BARS[:, 1]] = _SPANS / _LENGTHS[:, None]
_BY_NODE[np.arange(10), _BARS[:, 0]] = -_SPANS / _LENGTHS[:, None]
_STRETCH = _BY_NODE[:, :4].reshape(10, 8)  # of each bar, by the free nodes' moves


def ten_bar(v: Values) -> dict[str, Any]:
    """The classic truss, with two uncertain loads and an uncertain stiffness. The limits are on the
    tip's deflection, and on the stresses in six of the bars."""
    areas = np.array([np.ravel(v[f"a{bar}"])[0] for bar in range(10)])
    flexibility = np.linalg.inv(_STRETCH.T * (areas / _LENGTHS) @ _STRETCH)
    moved = -np.stack([v["P1"], v["P2"]], axis=-1) @ flexibility[[3, 7]]  # times the stiffness
    stresses = moved @ _STRETCH.T / _LENGTHS
    found = {"f": 0.1 * areas @ _LENGTHS, "g1": -moved[..., 3] / v["E"] / 4.0 - 1}
    for number, bar in enumerate((0, 2, 4, 6, 7, 8), start=2):
        found[f"g{number}"] = np.abs(stresses[..., bar]) / 25 - 1
    return found


def two_ways(v: Values) -> dict[str, Any]:
    """One output is too large in two separate regions, on opposite sides of the nominal inputs."""
    pushed = (3 + v["u1"] + 0.3 * v["u2"]) / (1.5 * v["a"] + 0.3 * v["b"])
    pulled = (2.5 - 0.8 * v["u1"] + 0.6 * v["u3"]) / (0.2 * v["a"] + 1.2 * v["b"])
    return {"f": v["a"] + 1.5 * v["b"], "g1": np.logaddexp(8 * pushed, 8 * pulled) / 8 - 1}


def two_valleys(v: Values) -> dict[str, Any]:
    """The deeper valley is too narrow for the scatter, so the robust optimum is in the other."""
    x, y = v["x"], v["y"]
    narrow = 2.4 * np.exp(-((x - 1) ** 2 + (y - 1) ** 2) / 0.4)
    wide = 2 * np.exp(-((x - 3) ** 2 + (y - 2.6) ** 2) / 3)
    return {"f": 4 - narrow - wide + 0.1 * v["load"] * (y - 2)}


PROBLEMS = {
    "cantilever": Uncertain(
        {"w": (1, 4), "t": (1, 4)},
        {"X": (500, 100), "Y": (1000, 100), "R": (40000, 2000), "E": (2.9e7, 1.45e6)},
        {},
        cantilever,
        {"g1": 0.99865, "g2": 0.99865},
        50,
    ),
    "youn_choi": Uncertain(
        {"x1": (0, 10), "x2": (0, 10)},
        {},
        {"x1": 0.3, "x2": 0.3},
        youn_choi,
        dict.fromkeys(("g1", "g2", "g3"), 0.99865),
        50,
    ),
    "ten_bar": Uncertain(
        {f"a{bar}": (0.1, 35) for bar in range(10)},
        {"P1": (100, 10), "P2": (100, 10), "E": (1e4, 500)},
        {},
        ten_bar,
        {f"g{number}": 0.99 for number in range(1, 8)},
        120,
    ),
    "two_ways": Uncertain(
        {"a": (1, 8), "b": (1, 8)},
        dict.fromkeys(("u1", "u2", "u3"), (0, 1)),
        {},
        two_ways,
        {"g1": 0.999},
        60,
    ),
    "mean_and_spread": Uncertain(
        {"x": (0, 5), "y": (0, 5)}, {"load": (0, 1)}, {"x": 0.2, "y": 0.2}, two_valleys, {}, 60, 3.0
    ),
}
