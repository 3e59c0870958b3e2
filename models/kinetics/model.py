"""Hydrogen's ignition behind a shock, by Cantera's mechanism h2o2.yaml.

The parameters multiply the rates of seven reactions, and `dT` is the error in the temperature
behind the shock. One simulation runs all three shots, and returns what `shots.csv` lists.
"""

import functools
from collections.abc import Mapping

import cantera as ct
import numpy as np

REACTIONS = {
    "k_branch": "H + O2 <=> O + OH",
    "k_oh2": "H2 + O <=> H + OH",
    "k_ohh2": "H2 + OH <=> H + H2O",
    "k_term": "H + O2 + AR <=> HO2 + AR",
    "k_ho2oh": "H + HO2 <=> 2 OH",
    "k_ho2h2": "H + HO2 <=> H2 + O2",
    "k_rec": "H + OH + M <=> H2O + M",
}
MIXTURE = "H2:0.01, O2:0.005, AR:0.985"
PRESSURE = 2 * ct.one_atm
SHOTS = {  # the temperature in K, and the times of the samples in ms
    1100: np.linspace(0.4, 1.8, 8),
    1250: np.linspace(0.15, 0.85, 8),
    1500: np.linspace(0.05, 0.4, 8),
}


@functools.cache
def mechanism() -> ct.Solution:
    return ct.Solution("h2o2.yaml", transport_model=None)


def evaluate(params: Mapping[str, float]) -> dict[str, list[float]]:
    """Return the mole fractions of OH and H2O in ppm, shot after shot."""
    gas = mechanism()
    equations = gas.reaction_equations()
    for name, equation in REACTIONS.items():
        gas.set_multiplier(params[name], equations.index(equation))
    samples = []
    for temperature, times in SHOTS.items():
        gas.TPX = temperature + params["dT"], PRESSURE, MIXTURE
        network = ct.ReactorNet([ct.IdealGasReactor(gas, clone=False)])
        network.rtol = 1e-7
        for time in times:
            network.advance(time / 1000)
            samples.append(1e6 * gas["OH", "H2O"].X)
    oh, h2o = np.transpose(samples).tolist()
    return {"oh": oh, "h2o": h2o}
