"""`analyse`: the subspace of any table, with no study."""

from argparse import Namespace
from pathlib import Path

from pplsbo_ppl.cli import exits
from pplsbo_ppl.cli.trials import reading_of
from pplsbo_ppl.report import analysis
from pplsbo_ppl.run.progress import printable, say
from pplsbo_ppl.tables.frame import read_frame


def analyse(arguments: Namespace) -> int:
    table = Path("table" if arguments.table == "-" else arguments.table)
    page = arguments.to or Path(f"{table.stem}.analysis.html")
    frame, notes = read_frame(arguments.table, reading_of(arguments), outputs=arguments.outputs)
    for note in notes:
        say(f"Note: {note}")
    found = analysis.analyse(
        frame, arguments.outputs, arguments.inputs, seed=arguments.seed, title=table.name
    )
    print(printable(str(found)), flush=True)
    print(printable(f"\nReport: {found.report(page)}"))
    return exits.SUCCESS
