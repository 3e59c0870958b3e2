"""Run what is missing of the coverage of the 90% intervals after a search, and tabulate it."""

import argparse
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import records, studies
from benchmarks.problems import GROUPS, PROBLEMS
from pplsbo_ppl.surrogate.prediction import NINETY, Prediction

SIMULATIONS, FRESH = 60, 80
NEAR = 0.05  # of each range, either way
ENOUGH = 0.75
PLACES = {"box": "Over the box", "near": "Near the best"}


def run(problem: str, seed: int, folder: Path | None) -> dict[str, Any]:
    """Return the share of fresh results that each varying output's intervals hold."""
    benchmark = PROBLEMS[problem]

    simulate = studies.simulator(benchmark)
    study = studies.build(benchmark, seed, folder and folder / f"{problem}_{seed}")
    studies.advance(study, simulate, SIMULATIONS - len(study.trials))
    snapshot = study._for_models()
    widened, results = snapshot.fit(snapshot.data), snapshot.data.results
    region, best = results.region, results.designs[results.ranking()[0]]
    rng, varies = np.random.default_rng(seed), np.ptp(results.outputs, axis=0) > 0
    places = {
        "box": rng.random((FRESH, region.dim)),
        "near": (best + rng.uniform(-NEAR, NEAR, (FRESH, region.dim))).clip(0, 1),
    }
    record: dict[str, Any] = {"problem": problem, "seed": seed}
    for place, designs in places.items():
        params = [region.params(design) for design in region.snap(designs)]
        outputs = np.array([[y[n] for n in results.goals.outputs] for y in map(simulate, params)])
        complete = np.isfinite(outputs).all(axis=1)
        for kind, posterior in ("fitted", widened.unwidened), ("widened", widened):
            scores = Prediction.of(posterior, region.encode(params)).score(outputs)[complete]
            record[f"{kind}_{place}"] = (abs(scores) <= NINETY).mean(0)[varies].round(3).tolist()
    return record


def table() -> str:
    runs, rows = records.load("intervals"), []
    for (place, label), kind in product(PLACES.items(), ("fitted", "widened")):
        held = np.concat([record[f"{kind}_{place}"] for record in runs])
        shares = (held >= ENOUGH).mean(), held.mean()
        rows.append([label, kind, str(len(held)), *(f"{share:.1%}" for share in shares)])
    heads = ["Designs", "Intervals", "Outputs", f"With {ENOUGH:.0%} coverage", "Mean coverage"]
    return records.markdown(heads, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.intervals", description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=GROUPS["cutest"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--studies", type=Path, help="a folder that keeps the searches for reuse")
    arguments = parser.parse_args()
    done = [(record["problem"], record["seed"]) for record in records.load("intervals")]
    for seed, problem in product(range(arguments.seeds), arguments.problems):
        if (problem, seed) not in done:
            records.append("intervals", run(problem, seed, arguments.studies))
            print(problem, seed, file=sys.stderr)
    print(table())


if __name__ == "__main__":
    main()
