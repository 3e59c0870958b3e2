"""`status`, `export` and `report`: what a study has found. The first two load no JAX."""

import sys
from argparse import Namespace

from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.findings import Findings
from pplsbo_ppl.cli.source import Source
from pplsbo_ppl.errors import counted
from pplsbo_ppl.run.progress import printable, say
from pplsbo_ppl.run.redaction import redacted
from pplsbo_ppl.run.watch.activity import Activity
from pplsbo_ppl.store.listing import design_listing, listing
from pplsbo_ppl.tables.writing import write_csv, write_table


def status(arguments: Namespace) -> int:
    study = Source.of(arguments).for_results()
    findings = Findings.of(study, fit=False)
    activity, queue = Activity.of(study._store.current(), study.path), study._store.queue()
    if arguments.json:
        print(summary.as_json(findings, activity, queue))
    else:
        print(summary.as_text(findings))
        print(summary.activity_text(activity))
        if queue:
            print(f"Queued: {counted(len(queue), 'design')}, to be simulated next")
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
    is_estimated = bool(study._formulation.uncertainty)  # then only the front needs a model
    front = study._front(fit=arguments.front or not is_estimated)
    if arguments.front:
        study._require_answer()
    if arguments.front and (best := study._best(fit=True)):
        front = [best]
    trials = [redacted(trial) for trial in (front if arguments.front else study.trials)]
    if arguments.front and study._formulation.has_contexts:
        columns, rows = design_listing(study._formulation, trials)
    else:
        columns, rows = listing(study._formulation, trials, front)
    if arguments.to is None:
        write_csv(sys.stdout, columns, rows)
    else:
        write_table(arguments.to, columns, rows)
    return exits.SUCCESS


def report(arguments: Namespace) -> int:
    source = Source.of(arguments)
    study = source.for_results(own_surrogate=arguments.own_surrogate)
    tolerances = tolerances_of(arguments)
    if arguments.to is None:
        source.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.to or source.folder.absolute() / "report.html"
    print(printable(str(study.report(path, tolerances=tolerances))), flush=True)
    if study._formulation.observed:
        Findings.of(study, fit=True)  # this leaves the posterior for `status`
    return exits.SUCCESS


def tolerances_of(arguments: Namespace) -> str | dict[str, str] | None:
    given = dict(arguments.tolerance or ())
    if "" in given and len(given) > 1:
        raise ValueError("Give one --tolerance for every variable, or name the variable in each.")
    return given.get("", given or None)
