"""Run what is missing of the comparison with other optimisers, then tabulate and plot it."""

import argparse
import multiprocessing
import sys
from collections.abc import Iterable
from itertools import product
from multiprocessing.queues import SimpleQueue

from benchmarks import records, runs, standings
from benchmarks.contenders import CONTENDERS
from benchmarks.problems import GROUPS, PROBLEMS, TUNING

Task = tuple[str, str, int]  # the optimiser, the problem and the seed
_SETS = GROUPS | {"tuning": TUNING}


def chosen(words: Iterable[str]) -> list[str]:
    """Return the problems that these names of problems and of groups stand for, each once."""
    return list(dict.fromkeys(name for word in words for name in _SETS.get(word, [word])))


def missing(name: str, problems: list[str], seeds: int | None) -> list[Task]:
    """Return the runs that have no record, seed by seed, so that a partial result is balanced."""
    done = {(record["seed"], record["problem"]) for record in records.load(f"compare/{name}")}
    wanted = product(range(seeds or CONTENDERS[name].seeds), problems)
    return [(name, problem, seed) for seed, problem in wanted if (seed, problem) not in done]


def perform(tasks: list[Task], jobs: int) -> None:
    """Run and record the tasks in `jobs` processes, each on a core of its own."""
    records.use_one_thread()
    context = multiprocessing.get_context("spawn")
    places = context.SimpleQueue()
    for place in range(jobs):
        places.put(place)
    with context.Pool(jobs, _take_core, (places,)) as pool:
        for name, record in pool.imap_unordered(_run, tasks):
            records.append(f"compare/{name}", record)
            gap = runs.gaps(record)[-1]
            print(name, record["problem"], record["seed"], f"{gap:.3g}%", file=sys.stderr)


def _take_core(places: SimpleQueue) -> None:
    records.use_one_core(places.get())


def _run(task: Task) -> tuple[str, runs.Record]:
    name, problem, seed = task
    try:
        return name, runs.run(
            CONTENDERS[name].optimiser, problem, seed, whole=CONTENDERS[name].whole
        )
    except Exception as error:
        error.add_note(f"It arose while {name} ran on {problem} with seed {seed}.")
        raise


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=[*_SETS, *PROBLEMS],
        default=list(GROUPS),
        metavar="NAME",
        help=f"problems, or the groups {', '.join(_SETS)}",
    )
    parser.add_argument("--seeds", type=int, help="instead of each optimiser's own number")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each on its own core")
    parser.add_argument("--gaps", action="store_true", help="also list each problem's median gap")
    arguments = parser.parse_args()
    problems = chosen(arguments.problems)
    tasks = [task for name in arguments.only for task in missing(name, problems, arguments.seeds)]
    if tasks:
        perform(tasks, arguments.jobs)
    if arguments.gaps:
        print(standings.gap_table(problems), end="\n\n")
    print(standings.score_table())
    standings.figure().savefig(standings.PICTURE, dpi=90)


if __name__ == "__main__":
    main()
