"""The paper's illustrative example: 20 variables, of which two matter."""

from math import cos, fsum, sin


def evaluate(params: dict[str, float]) -> dict[str, float]:
    """The objective `J`, and the constraint `H`, which is feasible at or below zero.

    The amplitude of the wave grows with s2. The paper prints s1 there, but only s2 gives the
    optimum that it states: -0.817 at (0.642, 0.858, 0, ...).
    """
    s1, s2 = params["s1"], params["s2"]
    drift = fsum(params[f"s{i}"] for i in range(3, 21)) / 1000
    wave = (6 * s2**2 + 3) / 9 * sin(9 * s1**2 + 1) * cos(6 * s2**2 + 2)
    return {"J": wave + drift, "H": 0.75 - s1 - s2 - drift}
