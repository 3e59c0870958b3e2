"""Run what is missing of the comparison with other optimisers, then tabulate and plot it."""

import argparse
import sys
from itertools import product

from benchmarks import records


def main() -> None:
    records.use_one_core()
    from benchmarks import runs, standings
    from benchmarks.contenders import CONTENDERS
    from benchmarks.problems import PROBLEMS

    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="instead of each optimiser's own number")
    arguments = parser.parse_args()
    for name in arguments.only:
        _, optimiser, seeds = CONTENDERS[name]
        done = {(record["problem"], record["seed"]) for record in records.load(f"compare/{name}")}
        # Seeds are outermost, so that a partial comparison is balanced.
        for seed, problem in product(range(arguments.seeds or seeds), arguments.problems):
            if (problem, seed) not in done:
                record = runs.run(optimiser, problem, seed)
                records.append(f"compare/{name}", record)
                print(name, problem, seed, f"{runs.gaps(record)[-1]:.3g}%", file=sys.stderr)
    print(*standings.tables(), sep="\n\n")
    standings.plot()


if __name__ == "__main__":
    main()
