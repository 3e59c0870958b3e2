"""A stand-in for your solver: a simply supported, tapered I-beam under a uniform load.

Usage: solver.py INPUT.json OUTPUT.json. Units are N and mm. This is a toy, not a design code.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

SPAN = 6000.0
LOAD = 12.0  # N/mm, a quarter of which vibrates with the beam
YOUNG = 210e3
DENSITY = 7.85e-6  # kg/mm³
GRAVITY = 9810.0  # mm/s²
ALLOWABLE = {"S235": 140.0, "S355": 210.0}  # N/mm²
SLICES = 200  # of half the span


def simulate(design: dict[str, Any]) -> dict[str, float]:
    depths = [design[f"depth{n}"] for n in range(1, 6)]
    flange, plate, web = design["flange"], design["plate"], design["web"]
    panel = SPAN / (design["stiffeners"] + 1)
    allowable = ALLOWABLE[design["steel"]]
    step = SPAN / 2 / SLICES
    volume = design["stiffeners"] * flange * web * sum(depths) / len(depths)
    deflection = utilisation = 0.0
    for index in range(SLICES):
        x = (index + 0.5) * step
        segment, along = divmod(x / (SPAN / 8), 1)
        depth = (1 - along) * depths[int(segment)] + along * depths[int(segment) + 1]
        inertia = (flange * depth**3 - (flange - web) * (depth - 2 * plate) ** 3) / 12
        moment = LOAD * x * (SPAN - x) / 2
        shear = LOAD * (SPAN / 2 - x) / (web * depth)
        buckling = 0.3 * YOUNG * (5.34 + 4 * (depth / panel) ** 2) * (web / depth) ** 2

        volume += 2 * step * (2 * flange * plate + web * (depth - 2 * plate))
        deflection += step * moment * x / (YOUNG * inertia)  # by the unit-load method
        stress = math.hypot(moment * depth / (2 * inertia), math.sqrt(3) * shear)
        utilisation = max(utilisation, stress / allowable, shear / buckling)
    return {
        "mass": DENSITY * volume,
        "deflection": deflection,
        "utilisation": utilisation,
        "frequency": 0.18 * math.sqrt(GRAVITY / (deflection / 4)),
    }


if __name__ == "__main__":
    outputs = simulate(json.loads(Path(sys.argv[1]).read_text()))
    Path(sys.argv[2]).write_text(json.dumps(outputs, indent=2))
