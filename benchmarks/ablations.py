"""Run problems without each part of the default method, and tabulate the change in the score.

    python -m benchmarks.ablations [--seeds N] [--problems NAME ...] [--without PART ...]

The whole method's runs are those of the comparison, on the same problems and seeds.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np

from benchmarks import compare, records, runs
from benchmarks.contenders import ours
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning


def _without_terms(*names: str) -> Tuning:
    return Tuning(model=WarpedTuning(priors=tuple((name, -15.0, 0.01) for name in names)))


PARTS = {
    "local fit": Tuning(local_fit=False),
    "ball": Tuning(ball=False),
    "resumed descents": Tuning(probes=0),
    "interleaved global steps": Tuning(interleaved=0),
    "subspace": Tuning(model=WarpedTuning(latent_dim=0)),
    "variables' zeros": Tuning(model=WarpedTuning(knows_zero=False)),
    "period": Tuning(model=WarpedTuning(longest_period=0)),
    "interactions": _without_terms("interaction"),
    "additive kernels": _without_terms("additive", "kinked"),
    "rough Matérn": _without_terms("rough"),
}


def _score(record: runs.Record) -> np.ndarray:
    """An ablated run ends once it has its full score, so a whole run keeps that too."""
    score = runs.score([record])
    return np.where(np.maximum.accumulate(score) == 1, 1.0, score)


def table() -> str:
    """Return each part's mean change in the score, with its standard error."""
    whole = {(r["problem"], r["seed"]): r for r in records.load("compare/plus")}
    changes: dict[str, list[np.ndarray]] = {}
    for record in records.load("ablations"):
        if paired := whole.get((record["problem"], record["seed"])):
            change = _score(record) - _score(paired)
            changes.setdefault(record["without"], []).append(change[[49, 99]])
    rows = []
    for part, own in changes.items():
        errors = np.std(own, axis=0) / np.sqrt(len(own))
        cells = map("{:+.2f} ± {:.2f}".format, np.mean(own, axis=0), errors)
        rows.append([f"The {part}", str(len(own)), *cells])
    return records.markdown(["Without", "Runs", "At 50", "At 100"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablations", description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", default=["cutest", "own"], metavar="NAME")
    parser.add_argument("--without", nargs="*", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    done = {(r["without"], r["problem"], r["seed"]) for r in records.load("ablations")}
    problems = compare.chosen(arguments.problems)
    for seed, part, problem in product(range(arguments.seeds), arguments.without, problems):
        if (part, problem, seed) not in done:
            record = runs.run(partial(ours, method=PARTS[part]), problem, seed, whole=False)
            records.append("ablations", {"without": part, **record})
    print(table())


if __name__ == "__main__":
    main()
