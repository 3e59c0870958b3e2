"""A quick method that needs no JAX, for tests of everything around the search."""

import hashlib

import numpy as np

import pplsbo_ppl as pb
from pplsbo_ppl.search import methods
from pplsbo_ppl.search.methods import Proposal


class Climber:
    """Perturbs the best design. Like a real method, it depends on its state and its key."""

    def __init__(self):
        self.seen = []

    def propose(self, data, region, state, key, budget):
        self.seen.append(data)
        rng = np.random.default_rng(key)
        reach = state.get("reach", np.array(0.3)) * 0.97
        best = data.results.designs[data.results.ranking()[0]]
        moved = best + reach * rng.normal(size=(1, region.dim))
        design = region.first_new(moved, data.taken, rng)
        return Proposal(design, {"reach": reach}, {"reach": float(reach)})


def use_climber(monkeypatch):
    climber = Climber()
    monkeypatch.setattr(methods, "build", lambda settings: climber)
    return climber


def beam(constraints=("stress <= 2",), minimize="mass", maximize=None, **changes):
    variables = {"width": (1, 5), "height": (1, 10)} | changes
    return pb.Problem(variables, None if maximize else minimize, constraints, maximize=maximize)


def simulate(params):
    width, height = params["width"], params["height"]
    return {"mass": width * height, "stress": 60 / (width * height**2), "note": "meshed"}


def designs(study):
    return [trial.params for trial in study.trials]


def digest(folder):
    """Every file's name, contents and time of change."""
    return {
        path.name: (hashlib.sha256(path.read_bytes()).hexdigest(), path.stat().st_mtime_ns)
        for path in folder.iterdir()
    }
