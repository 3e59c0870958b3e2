"""Run the tuning set without each part of the default method, and tabulate the change in the gaps.

Run with: python -m benchmarks.ablations [SEEDS [PART ...]]
"""

import sys
from functools import partial
from itertools import product

import numpy as np

from benchmarks import records, runs
from benchmarks.contenders import four_workers, ours
from benchmarks.problems import TUNING
from benchmarks.standings import FLOOR
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning

_FIRST_SEED = 100  # the comparison's seeds start at 0
_CEILING = 1e3  # per cent; it also stands for a run that found nothing feasible


def _without_step(step: str) -> Tuning:
    return Tuning(escapes=tuple(escape for escape in Tuning().escapes if escape != step))


def _without_terms(*names: str) -> Tuning:
    return Tuning(model=WarpedTuning(priors=tuple((name, -15.0, 0.01) for name in names)))


_TUNINGS = {
    "nothing": Tuning(),
    "the subspace": Tuning(model=WarpedTuning(latent_dim=0)),
    "the subspace penalty": Tuning(rows_per_variable=0),
    "free steps": Tuning(free=Tuning().local),
    **{f"{step} steps": _without_step(step) for step in ("bold", "axis", "rival", "escape")},
    "the period": Tuning(model=WarpedTuning(longest_period=0)),
    "sparse and common slopes": _without_terms("sparse_slope", "common_slope"),
    "curvatures": _without_terms("own_curvature", "common_curvature"),
    "the smooth additive kernel": _without_terms("additive"),
    "the kinked additive kernel": _without_terms("kinked"),
    "the rough Matérn": _without_terms("rough"),
}
VARIANTS: dict[str, runs.Optimiser] = {
    **{part: partial(ours, method=tuning) for part, tuning in _TUNINGS.items()},
    "waiting for results (four workers)": four_workers,
}


def table() -> str:
    """Geometric means of the ratio to the whole method's gap, on the same problem and seed."""
    logs: dict[str, dict[tuple[str, int], np.ndarray]] = {part: {} for part in VARIANTS}
    for record in records.load("ablations"):
        gaps = np.clip(record["gaps"], FLOOR, _CEILING)
        logs[record["without"]][record["problem"], record["seed"]] = np.log(gaps)
    whole, rows = logs.pop("nothing"), []
    for part, found in logs.items():
        if len(own := np.array([gaps - whole[run] for run, gaps in found.items()])):
            errors = np.exp(own.std(axis=0, ddof=1) / np.sqrt(len(own)))
            cells = map("{:.2f} ({:.1f})".format, np.exp(own.mean(axis=0)), errors)
            rows.append([part.capitalize().replace("matérn", "Matérn"), str(len(own)), *cells])
    return records.markdown(["Without", "Runs", "At 50", "At 100"], rows)


def main(seeds: int, parts: list[str]) -> None:
    done = {(r["without"], r["problem"], r["seed"]) for r in records.load("ablations")}
    parts = list(dict.fromkeys(["nothing", *(parts or VARIANTS)]))
    for seed, part, problem in product(range(_FIRST_SEED, _FIRST_SEED + seeds), parts, TUNING):
        if (part, problem, seed) not in done:
            gaps = runs.gaps(runs.run(VARIANTS[part], problem, seed))
            record = {"without": part, "problem": problem, "seed": seed}
            records.append("ablations", record | {"gaps": gaps[[49, 99]].tolist()})
    print(table())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0, sys.argv[2:])
