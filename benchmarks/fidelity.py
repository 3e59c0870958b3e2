"""Run what is missing of the costs of a 1% gap with a coarse model, and tabulate them.

MFSEGO needs only NumPy, pymoo and smt-optim, so `--only mfsego` can have its own environment.
"""

import argparse
import contextlib
import sys
import time
from itertools import product
from typing import Any

import numpy as np

from benchmarks import records
from benchmarks.coarse import CASES, KINDS, RATIO
from benchmarks.runs import TOLERANCE

BUDGET, GAP = 150, 1.0  # fine simulations, and per cent
COARSE_FIRST = 100  # simulations, for the search that optimises the coarse model first
MFSEGO_SECONDS = 180  # of CPU time for one run


class Ended(BaseException):
    """The gap is reached, or the time is up. No optimiser may take it for a failed simulation."""


class Meter:
    """Both models of a problem, with the cost so far and the best fine result."""

    def __init__(self, problem: str, kind: str) -> None:
        self.case, self.kind, self.started = CASES[problem], kind, time.process_time()
        self.bounds = np.array(self.case.fine.bounds, float)
        self.count = len(self.case.limits)
        self.runs, self.gap, self.seconds = {"coarse": 0, "fine": 0}, np.inf, np.inf

    @property
    def cost(self) -> float:
        return self.runs["fine"] + self.runs["coarse"] / RATIO

    def __call__(self, design: np.ndarray, level: str) -> np.ndarray:
        if time.process_time() - self.started > self.seconds:
            raise Ended
        self.runs[level] += 1
        if level == "coarse":
            return self.case.coarse(self.kind, design)
        outputs, optimum = self.case.fine(design), self.case.fine.optimum
        if np.all(outputs[1:] <= TOLERANCE):
            self.gap = min(self.gap, 100 * (outputs[0] - optimum) / abs(optimum))
        if self.gap <= GAP:
            raise Ended
        return outputs


def _study(meter: Meter, seed: int, budget: int, level: str | None, **options: Any) -> Any:
    """At one `level`, or with both."""
    from benchmarks import studies

    def simulate(params: dict[str, Any]) -> dict[str, float]:
        outputs = meter(studies.design_of(params), level or params["level"])
        return studies.named(meter.case.fine, outputs)

    costs = None if level else {"coarse": 1.0, "fine": RATIO}
    study = studies.build(meter.case.fine, seed, levels=costs, **options)
    while meter.cost <= budget - 1:
        studies.advance(study, simulate)
    return study


def levels(meter: Meter, seed: int, **options: Any) -> None:
    _study(meter, seed, BUDGET, None, **options)


def fine_alone(meter: Meter, seed: int) -> None:
    _study(meter, seed, BUDGET, "fine")


def coarse_then_fine(meter: Meter, seed: int) -> None:
    """The coarse optimum takes the centre's place in the usual initial design."""
    study = _study(meter, seed, COARSE_FIRST // RATIO + 1, "coarse")
    trials = study.trials
    first = study.best or min(trials, key=lambda t: max([*t.outputs.values()][1:]))
    _study(meter, seed, BUDGET, "fine", init=[t.params for t in (first, *trials[1:8])])


def mfsego(meter: Meter, seed: int) -> None:
    """With its defaults. It asks for each output apart, and pays for a design once."""
    from smt_optim.frameworks import minimize

    meter.seconds, known = MFSEGO_SECONDS, dict[tuple[bytes, str], np.ndarray]()

    def output(column: int, level: str) -> Any:
        def evaluate(x: np.ndarray) -> float:
            if (key := (x.tobytes(), level)) not in known:
                known[key] = meter(np.ravel(x), level)
            return float(known[key][column])

        return evaluate

    objective, *limited = ([output(c, at) for at in meter.runs] for c in range(meter.count + 1))
    options: dict[str, Any] = {"max_iter": BUDGET * RATIO, "max_budget": BUDGET, "verbose": False}
    options |= {"constraints": [{"fun": pair, "upper": 0.0} for pair in limited]}
    minimize(
        objective, meter.bounds, "mfsego", [1 / RATIO, 1], driver_kwargs={"seed": seed}, **options
    )


CONTENDERS = {"fine": fine_alone, "levels": levels, "two_stage": coarse_then_fine, "mfsego": mfsego}


def run(optimiser: Any, problem: str, kind: str, seed: int) -> dict[str, Any]:
    meter = Meter(problem, kind)
    with contextlib.suppress(Ended):
        optimiser(meter, seed)
    seconds = round(time.process_time() - meter.started, 1)
    found = {"gap": round(meter.gap, 3) if meter.gap < np.inf else None, "cpu_seconds": seconds}
    return {"problem": problem, "kind": kind, "seed": seed, **meter.runs, **found}


def table() -> str:
    """Median costs. A run that never reached the gap counts as dearer than any that did."""
    found = {name: records.load(f"fidelity/{name}") for name in CONTENDERS}

    def median(name: str, problem: str, kind: str) -> tuple[float, int]:
        own = [r for r in found[name] if r["problem"] == problem and r["kind"] in (kind, "")]
        reached = [r["gap"] is not None and r["gap"] <= GAP for r in own]
        costs = np.where(reached, [r["fine"] + r["coarse"] / RATIO for r in own], np.inf)
        return (float(np.median(costs)) if own else np.nan), len(own)

    def cell(cost: float, seeds: int) -> str:
        text = "–" if not seeds else f"{cost:.1f}" if cost < np.inf else "not reached"
        return text + f" ({seeds})" * (0 < seeds < 10)

    lines = [
        "| Coarse model | Problem | Fine alone | Levels | Ratio | Coarse, then fine | MFSEGO |"
    ]
    lines.append("|---" * 7 + "|")
    for kind, problem in product(KINDS, CASES):
        alone, ours, *others = (median(name, problem, kind) for name in CONTENDERS)
        if ours[1]:
            cells = [
                cell(*alone),
                cell(*ours),
                f"{ours[0] / alone[0]:.2f}",
                *(cell(*o) for o in others),
            ]
            lines.append(f"| {kind} | {problem} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fidelity", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=list(CONTENDERS)[:3])
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    for seed, name, problem in product(range(arguments.seeds), arguments.only, arguments.problems):
        for kind in [""] if name == "fine" else arguments.kinds:
            done = [(r["problem"], r["kind"], r["seed"]) for r in records.load(f"fidelity/{name}")]
            if (problem, kind, seed) not in done:
                record = run(CONTENDERS[name], problem, kind, seed)
                records.append(f"fidelity/{name}", record)
                print(name, *record.values(), file=sys.stderr)
    print(table())


if __name__ == "__main__":
    main()
