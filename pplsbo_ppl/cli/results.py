"""`status`, `export` and `report`: what a study has found. The first two load no JAX."""

import sys
from argparse import Namespace

from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.source import Source
from pplsbo_ppl.run.progress import printable, say
from pplsbo_ppl.store.listing import listing
from pplsbo_ppl.tables.writing import write_csv, write_table


def status(arguments: Namespace) -> int:
    study = Source.of(arguments).for_results()
    best = study._best(fit=False)  # first, so that during a run it is among the trials
    write = summary.as_json if arguments.json else summary.as_text
    print(write(study.problem, study.trials, best))
    return exits.SUCCESS


def export(arguments: Namespace) -> int:
    source = Source.of(arguments)
    try:
        study = source.for_results()
    except ValueError as error:  # exporting is how results are carried over to such a problem
        if (stored := source.stored()) is None:
            raise
        study = stored
        say(f"Note: this export follows the stored problem, not the study file. {error}")
    columns, rows = listing(study.problem, study.trials)
    if arguments.to is None:
        write_csv(sys.stdout, columns, rows)
    else:
        write_table(arguments.to, columns, rows)
    return exits.SUCCESS


def report(arguments: Namespace) -> int:
    study = Source.of(arguments).for_results(create=True, modelled=True)
    print(printable(str(study.report(arguments.to))))
    return exits.SUCCESS
