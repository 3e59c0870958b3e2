"""Run what is missing of the paper's experiments, then print their tables and draw their plots."""

import argparse

from benchmarks import records


def main() -> None:
    records.use_one_core()
    from benchmarks.paper import figures, first_basis, results
    from benchmarks.paper.plan import EXPERIMENTS, METHODS
    from benchmarks.paper.tables import TABLES

    names = ["table1", *EXPERIMENTS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="experiments")
    parser.add_argument(
        "--methods", nargs="*", choices=METHODS, default=METHODS, help="run only these, or none"
    )
    arguments = parser.parse_args()
    for name in arguments.only:
        if name == "table1":
            print(f"{name}\n\n{first_basis.table()}\n")
            continue
        results.complete(run for run in EXPERIMENTS[name] if run.case.method in arguments.methods)
        if groups := results.groups(EXPERIMENTS[name]):
            print(f"{name}\n\n{TABLES[name](groups)}\n", flush=True)
            if name in figures.FIGURES:
                figures.draw(name, groups)


if __name__ == "__main__":
    main()
