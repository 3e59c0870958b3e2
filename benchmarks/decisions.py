"""The report's answers against the truth, on problems with one basin.

Each search is run once. Headroom's interval is judged at three stages of it, the rule for stopping
at every fifth trial, and the rest after 100 trials. The truth comes from SLSQP and from sampling
on the real functions.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import pplsbo_ppl as pb
from benchmarks import records, studies
from benchmarks.problems import PROBLEMS, Benchmark
from benchmarks.studies import design_of
from pplsbo_ppl.analysis.decisions.freedom import find_freedom
from pplsbo_ppl.analysis.decisions.headroom import find_headroom, not_ruled_out
from pplsbo_ppl.analysis.decisions.prices import find_prices
from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.progress import slight_gain

BARS = {"bars30": 30, "bars60": 60, "bars200": 200}  # convex, with so many variables
SMALL = "g7", "g9", "g10", "g19", "welded_beam", "speed_reducer", "truss10", "truss72"
CASES = *SMALL, "ridge50", *BARS, "noisy_chain10", "noisy_truss10"
STAGES, EVERY = (30, 55, 100), 5  # trials
ASKED = 5, 1, 0.1  # headrooms, in per cent
FIRST_SEED = 2
NUDGE = 1e-4  # a distance in the unit cube, by which a limit is relaxed
WORTH_PRICING = 0.02  # of the objective's own slope
TOLERANCE = 0.005  # of each variable's range
FREED = 6  # variables


def problem_of(name: str) -> Benchmark:
    """The bars have the least total area under a limit on their total stretch."""
    if name not in BARS:
        return PROBLEMS[name]
    roots = np.random.default_rng(BARS[name]).uniform(0.2, 3, BARS[name])

    def evaluate(areas: np.ndarray) -> np.ndarray:
        return np.array([areas.sum(), (roots**2 / areas).sum() - roots.sum() / 2])

    return Benchmark([(0.2, 8)] * len(roots), evaluate, 2 * roots.sum())


def stages(name: str, seed: int, folder: Path) -> Iterator[pb.Study]:
    """A copy of one search at every fifth trial. Those already in the folder are used again."""
    benchmark, rng = problem_of(name), np.random.default_rng(seed)

    def simulate(params: dict[str, Any]) -> dict[str, float]:
        values = benchmark(design_of(params))
        values[0] += benchmark.noise * rng.normal()
        return studies.named(benchmark, values)

    for budget in range(3 * EVERY, max(STAGES[-1], 60 + 3 * BARS.get(name, 0) // 2) + 1, EVERY):
        if not (copy := folder / f"{name}-{seed}-{budget}").exists():
            live = folder / f"live-{name}-{seed}"
            study = studies.build(benchmark, seed, live, noisy=bool(benchmark.noise) or None)
            studies.advance(study, simulate, budget - len(study.trials))
            shutil.copytree(live, copy)
        yield pb.Study.open(copy)


class Truth:
    """The real problem in the unit cube, with its integers held as they are at `design`."""

    def __init__(self, benchmark: Benchmark, design: np.ndarray) -> None:
        self.benchmark, (self.low, high) = benchmark, np.array(benchmark.bounds, float).T
        self.widths, held = high - self.low, list(benchmark.integers)
        self.point = (design - self.low) / self.widths
        self.box = np.tile([0.0, 1.0], (len(design), 1))
        self.box[held] = self.point[held, None]
        self.slopes = np.linalg.norm(optimize.approx_fprime(self.point, self.values), axis=1) + 1e-9
        self.point = self.solve(self.cost, self.limits, self.box)

    def values(self, point: np.ndarray) -> np.ndarray:
        return self.benchmark(self.low + point * self.widths)

    def cost(self, point: np.ndarray) -> float:
        return self.values(point)[0] / self.slopes[0]

    def limits(self, point: np.ndarray) -> np.ndarray:
        return self.values(point)[1:] / self.slopes[1:]

    def solve(self, cost: Callable, limits: Callable, box: np.ndarray) -> np.ndarray:
        held = {"type": "ineq", "fun": lambda point: -limits(point)}
        options = {"ftol": 1e-12, "maxiter": 200}
        return optimize.minimize(
            cost, self.point, method="SLSQP", bounds=box, constraints=held, options=options
        ).x

    def prices(self) -> Iterator[tuple[str, float]]:
        """Of every limit and bound that matters, by relaxing it and solving again."""
        count, moves = len(self.slopes) - 1, []
        for at in np.flatnonzero(self.limits(self.point) > -NUDGE):
            shift = NUDGE * np.eye(count)[at]
            moves.append((f"g{at + 1} <= 0", shift, self.box, self.slopes[at + 1]))
        for at, side in np.argwhere(np.abs(self.point[:, None] - self.box) < 1e-7):
            if at not in self.benchmark.integers:
                box, end = self.box.copy(), self.benchmark.bounds[at][side]
                box[at, side] += NUDGE if side else -NUDGE
                moves.append(
                    (f"x{at} {'><'[side]}= {end:.15g}", np.zeros(count), box, self.widths[at])
                )
        for text, shift, box, unit in moves:
            found = self.solve(self.cost, lambda p, shift=shift: self.limits(p) - shift, box)
            if (fall := (self.cost(self.point) - self.cost(found)) / NUDGE) > WORTH_PRICING:
                yield text, fall * self.slopes[0] / unit

    def extreme(self, column: int, way: int, level: float) -> float:
        """The furthest that a variable goes among the feasible designs up to an objective."""

        def limits(point: np.ndarray) -> np.ndarray:
            return np.r_[self.limits(point), self.cost(point) - level / self.slopes[0]]

        found = self.solve(lambda point: -way * point[column], limits, self.box)
        return float((self.low + found * self.widths)[column])


def judge_prices(questions: Questions, truth: Truth) -> list[list[float]]:
    """The estimate and its interval, as shares of the true price."""
    table = find_prices(questions).set_index("constraint")[["price", "low", "high"]]
    true = pd.Series(dict(truth.prices()), dtype=float)
    return table.reindex(true.index, fill_value=0).div(true, axis=0).round(3).to_numpy().tolist()


def judge_freedom(questions: Questions, truth: Truth) -> list[list[float]]:
    """The true width of each range, and the expected and the sure ones, as shares of its bounds."""
    best, allowance = questions.snapshot.best, slight_gain(questions.snapshot)
    assert best is not None
    level, rows = truth.benchmark(design_of(best.params))[0] + allowance, []
    table = find_freedom(questions, list(best.params), allowance)
    for row in table.head(FREED).itertuples():
        if (at := int(row.variable[1:])) not in truth.benchmark.integers:
            true = truth.extreme(at, 1, level) - truth.extreme(at, -1, level)
            widths = np.array([true, row.high - row.low, row.sure_high - row.sure_low])
            rows.append((widths / truth.widths[at]).round(4).tolist())
    return rows


def judge_robustness(study: pb.Study, truth: Truth) -> list[list[float]]:
    """True and predicted chances with their interval: of the best design, and of the safer one."""
    benchmark = truth.benchmark
    sizes = np.minimum(TOLERANCE * truth.widths, np.where(truth.low > 0, truth.low / 10, np.inf))
    sizes[list(benchmark.integers)] = 0
    found = study.robustness({f"x{at}": size for at, size in enumerate(sizes.tolist()) if size})
    errors, rows = sizes * np.random.default_rng(0).uniform(-1, 1, (1000, len(sizes))), []
    for each in filter(None, [found, found.robust]):
        true = np.mean([(benchmark(x)[1:] <= 0).all() for x in design_of(each.params) + errors])
        rows.append(np.round([true, each.probability_feasible, each.low, each.high], 3).tolist())
    return rows


def run(name: str, seed: int, folder: Path) -> dict[str, Any]:
    """A stop is recorded as the headroom that was asked for, the true gap and the trials."""
    benchmark, waiting = problem_of(name), list(ASKED)
    record: dict[str, Any] = {"problem": name, "seed": seed, "headroom": [], "stops": []}
    for study in stages(name, seed, folder):
        count = len(study.trials)
        if count > STAGES[-1] and not waiting:
            break
        questions = Questions(study._snapshot())
        if (best := questions.snapshot.best) is None:
            continue
        size = abs(best.outputs["f"])
        may_stop = waiting and not_ruled_out(questions) <= waiting[0] / 100 * size
        if count not in STAGES and not may_stop:
            continue
        gap = max(benchmark(design_of(best.params))[0] - benchmark.optimum, 0)
        headroom = find_headroom(questions)
        while waiting and headroom.high <= waiting[0] / 100 * size:
            record["stops"].append([waiting.pop(0), round(100 * gap / size, 4), count])
        if count in STAGES:
            shares = 100 * np.array([gap, *headroom]) / abs(benchmark.optimum)
            record["headroom"].append(shares.clip(max=1e9).round(4).tolist())
        if count == STAGES[-1]:
            truth = Truth(benchmark, design_of(best.params))
            record["prices"] = judge_prices(questions, truth)
            record["freedom"] = judge_freedom(questions, truth)
            record["robustness"] = judge_robustness(study, truth)
    return record


def cells(runs: list[dict[str, Any]]) -> list[str]:
    def pooled(key: str, part: slice = slice(None)) -> np.ndarray:
        return np.array([row for run in runs for row in run[key][part]]).T

    def count(flags: np.ndarray) -> str:
        return f"{flags.sum()} of {len(flags)}"

    gap, _, low, high = pooled("headroom")
    price, least, most = pooled("prices")
    true, expected, _ = pooled("freedom")
    passes, predicted, *_ = pooled("robustness", slice(1))
    safer = pooled("robustness", slice(1, 2))
    stops = [gap <= 2 * asked for run in runs for asked, gap, _ in run["stops"]]
    return [
        count((low <= gap) & (gap <= high)),
        count(np.array(stops, bool)) if stops else "no stop",
        count(np.abs(price - 1) <= 0.1),
        count((least <= 1) & (most >= 1)),
        f"{np.median(expected / true.clip(1e-4)):.0%}",
        f"{100 * np.abs(passes - predicted).max():.0f}",
        f"{np.median(safer[0]):.0%}" if safer.shape[1:] == (len(runs),) else "not always found",
    ]


def table() -> str:
    runs = records.load("decisions")
    groups = {name: [run for run in runs if run["problem"] == name] for name in CASES}
    groups["All"] = runs
    lines = [
        "| Problem | Gap inside headroom's interval | Stops within twice what was asked | Prices "
        "within 10% | Prices inside their interval | Freedom found | Worst error in the chance of "
        "passing, points | Safer design passes |",
        "|---" * 8 + "|",
    ]
    lines += [f"| {name} | {' | '.join(cells(own))} |" for name, own in groups.items() if own]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.decisions", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--studies", type=Path, help="a folder in which to keep the searches")
    arguments = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.seeds)
    with tempfile.TemporaryDirectory() as scratch:
        for seed, name in product(seeds, arguments.problems):
            if (name, seed) not in [(r["problem"], r["seed"]) for r in records.load("decisions")]:
                records.append("decisions", run(name, seed, arguments.studies or Path(scratch)))
                print(name, seed, file=sys.stderr)
    print(table())


if __name__ == "__main__":
    main()
