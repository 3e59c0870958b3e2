"""The commands and their options. Each names its handler, which is imported only when needed."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pplsbo_ppl import __version__
from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.limits import MAX_TRIALS
from pplsbo_ppl.run.limits import MAX_SEED, MAX_WORKERS
from pplsbo_ppl.run.progress import printable

_EPILOG = """\
Start with `pplsbo init demo`, then `pplsbo run demo/study.toml`.
Exit codes: 0 success, 1 error, 2 bad usage, 3 the run found no feasible design, 130 interrupted.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="pplsbo",
        description="Bayesian optimisation of expensive, constrained simulations.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"pplsbo {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_commands(commands)
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        parser.error(f"There is no command {words[0]!r}. {suggest(words[0], commands.choices)}")
    if not words:
        parser.exit(2, parser.format_help())
    if words[0] == "sbatch" and words[1:2] and words[1] not in ("-h", "--help"):
        return argparse.Namespace(handler="slurm.sbatch", arguments=words[1:])
    arguments, unknown = parser.parse_known_args(words)
    if arguments.command == "enqueue":  # argparse leaves out the values that follow a flag
        arguments.values += [word for word in unknown if not word.startswith("-")]
        unknown = [word for word in unknown if word.startswith("-")]
    if unknown:
        command = commands.choices[arguments.command]
        flags = [word.strip("[]") for word in command.format_usage().split() if "--" in word]
        hint = suggest(unknown[0], flags) if flags and unknown[0].startswith("-") else ""
        command.error(f"Unknown argument {unknown[0]!r}. {hint}")
    return arguments


def _add_commands(commands: Any) -> None:
    def command(handler: str, job: str, on_study: bool = True) -> Callable[..., object]:
        name = handler.partition(".")[2]
        parser = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        parser.set_defaults(handler=handler)
        if on_study:
            parser.add_argument(
                "study", type=Path, metavar="STUDY", help="the study file, or a results folder"
            )
            parser.add_argument(
                "--out",
                type=Path,
                metavar="DIR",
                help="the results folder (default: wing.results beside wing.toml)",
            )
        return parser.add_argument

    add = command("setup.init", "write a study file and a solver that run as they are", False)
    add("folder", type=Path, metavar="DIR")

    add = command("setup.check", "say how the study was understood, and try the simulator once")
    add("--no-simulate", action="store_true", help="do not try the simulator")
    add("--level", metavar="NAME", help="try only this level of fidelity")
    add("--case", metavar="NAME", help="try this case, and not the first")

    add = command("running.run", "run or resume a study")
    add(
        "--budget",
        type=_whole(1, MAX_TRIALS),
        metavar="N",
        help="designs over the study's whole life",
    )
    add("--workers", type=_whole(1, MAX_WORKERS), metavar="K", help="simulations at a time")
    add(
        "--headroom",
        type=_margin,
        metavar="GAIN",
        help="stop once no more than this may be gained, such as 0.05 or 1%%",
    )
    add("--seed", type=_whole(0, MAX_SEED), metavar="S", help="the random seed")
    add("--method", metavar="M", help="ppls+ (the default), ppls, pls, pca or bo")
    add(
        "--stale",
        choices=["keep", "exclude"],
        help="what to do with results for which the solver would now be given other input",
    )
    add("--new-posterior", action="store_true", help="take the calibration's posterior again")
    add("--dask", metavar="ADDRESS", help="simulate on the cluster of this Dask scheduler")
    add("--no-report", action="store_true", help="do not write the report at the end")

    add = command("slurm.sbatch", "as a study's command, run a solve as a SLURM job", False)
    add("arguments", nargs="+", metavar="ARGUMENT", help="sbatch's options, script and arguments")

    add = command("trials.ask", "print new designs as CSV, to simulate or test by hand")
    add(
        "-n",
        type=_whole(1, MAX_TRIALS),
        default=1,
        metavar="K",
        dest="count",
        help="how many (default: 1)",
    )

    add = command("enqueuing.enqueue", "have a design of your own simulated next")
    add("values", nargs="*", metavar="NAME=VALUE", help="such as w=2.5, or t=2,3,4 for a vector")
    add("--trial", type=_whole(0, MAX_TRIALS), metavar="ID", help="start from this trial's design")
    add("--safer", action="store_true", help="start from the report's safer design")
    _add_tolerance(add)
    add("--level", metavar="NAME", help="the level of fidelity (default: the last)")
    add("--case", metavar="NAME", help="simulate it in this case alone (default: in every one)")

    _add_table(command("trials.tell", "take the results of pending designs, by id"))
    _add_table(add := command("trials.add", "take designs and results from elsewhere"))
    add("--level", metavar="NAME", help="their level of fidelity, if no column gives it")
    add("--case", metavar="NAME", help="their case, if no column gives it")

    add = command("trials.exclude", "set bad trials aside, so that they are not used")
    add("ids", type=_whole(0, MAX_TRIALS), nargs="*", metavar="ID")
    add("--all-failed", action="store_true", help="every failed trial")
    add("--undo", action="store_true", help="use the trials again")

    add = command("results.status", "print counts by state, the best design, and what is running")
    add("--json", action="store_true", help="print a JSON object")

    add = command("results.export", "print every trial as CSV")
    add("--to", type=Path, metavar="FILE", help="write a .csv, .tsv or .xlsx file instead")
    add("--front", action="store_true", help="only the Pareto front, or the best trial")

    add = command("results.report", "write the HTML report")
    add("--to", type=_page, metavar="FILE", help="default: report.html in the results folder")
    _add_tolerance(add)
    add("--own-surrogate", action="store_true", help="run the file's surrogate, which is its code")

    add = command("analysis.analyse", "find the directions that matter in any table", False)
    _add_table(add)
    names = {"type": _names, "action": "extend"}
    add("--outputs", **names, required=True, metavar="A,B", help="names or patterns of columns")
    add("--inputs", **names, metavar="'x*'", help="default: every other numeric column")
    add("--seed", type=_whole(0, MAX_SEED), default=0, metavar="S", help="the random seed")
    add("--to", type=_page, metavar="FILE", help="the page (default: ./TABLE.analysis.html)")


def _add_tolerance(add: Callable[..., object]) -> None:
    add(
        "--tolerance",
        type=_tolerance,
        action="append",
        metavar="NAME=SIZE",
        help="how far a variable may be off, as in t=0.05 or t=2%%; without NAME=, every real one",
    )


def _add_table(add: Callable[..., object]) -> None:
    add("table", metavar="TABLE", help="CSV, TSV, padded text or xlsx; - for standard input")
    repeatable = {"action": "append", "default": []}
    add("--rename", type=_renaming, **repeatable, metavar="OLD=NEW", help="rename a column")
    add(
        "--failed",
        "--failure-values",
        **repeatable,
        metavar="MARK",
        help="an output that marks a failed run",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="the text's encoding, if the guess is wrong")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def read(word: str) -> int:
        if not (word.isdecimal() and len(word) < 100 and least <= int(word) <= most):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most:,}, not {word!r:.80}"
            )
        return int(word)

    return read


def _margin(word: str) -> float | str:
    from pplsbo_ppl.run.stopping import Margin  # --help needs no NumPy

    try:
        Margin.of(given := word if "%" in word else float(word))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be a gain above zero, such as 0.05 or 1%, not {word!r:.80}"
        ) from None
    return given


def _page(word: str) -> Path:
    """Insist on .html, which keeps a slip from overwriting a table or the study itself."""
    if not word.lower().endswith((".html", ".htm")):
        raise argparse.ArgumentTypeError(f"must end in .html, not {word!r}")
    return Path(word)


def _names(word: str) -> list[str]:
    return [name.strip() for name in word.split(",") if name.strip()]


def _tolerance(word: str) -> tuple[str, str]:
    name, _, size = word.rpartition("=")
    return name.strip(), size


def _renaming(word: str) -> tuple[str, str]:
    old, _, new = word.rpartition("=")
    if not old or not new:
        raise argparse.ArgumentTypeError(f"must be OLD=NEW, not {word!r}")
    return old.strip(), new.strip()
