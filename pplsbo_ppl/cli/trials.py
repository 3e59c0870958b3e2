"""`ask`, `tell`, `add` and `exclude`: trials by hand."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from pplsbo_ppl.api.importing import add_table, tell_table
from pplsbo_ppl.api.study import Study
from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.source import Source
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.report.wording import number
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.writing import write_csv


def ask(arguments: Namespace) -> int:
    source = Source.of(arguments)
    study = source.for_search()
    source.review(study)
    try:
        batch = study.ask_batch(arguments.count)
    except Exhausted as error:
        raise ValueError(str(error)) from None
    rows = [{"id": trial.id, **study._formulation.declared.flat(trial.params)} for trial in batch]
    write_csv(sys.stdout, ["id", *study._formulation.variables], rows)
    if len(batch) < arguments.count:
        say(f"The design space held only {counted(len(batch), 'more design')}.")
    return exits.SUCCESS


def tell(arguments: Namespace) -> int:
    source = Source.of(arguments)
    study = source.for_results(commit=True)
    if not study.trials:
        raise ValueError(
            f"No design has been asked for in {source.folder}. Use `pplsbo ask` first, or "
            "`pplsbo add` for designs from elsewhere."
        )
    return _take(tell_table, source, study, arguments, "Stored", "result")


def add(arguments: Namespace) -> int:
    source = Source.of(arguments)
    study = source.for_results(commit=True, create=True)
    return _take(add_table, source, study, arguments, "Added", "new trial")


def exclude(arguments: Namespace) -> int:
    if not arguments.ids and not arguments.all_failed:
        raise ValueError("Give the ids of the trials, or --all-failed.")
    study = Source.of(arguments).for_results(commit=True)
    trials = study.trials
    if unknown := [id for id in arguments.ids if id >= len(trials)]:
        raise ValueError(f"There is no trial {unknown[0]}, so nothing was changed.")
    failed = [trial.id for trial in trials if arguments.all_failed and trial.state == "failed"]
    chosen = sorted({*arguments.ids, *failed})
    for id in chosen:
        study.exclude(id, not arguments.undo)
    say(f"{'Took back' if arguments.undo else 'Excluded'} {counted(len(chosen), 'trial')}.")
    return exits.SUCCESS


def _take(
    store_table: Callable[..., Any],
    source: Source,
    study: Study,
    arguments: Namespace,
    verb: str,
    noun: str,
) -> int:
    taken, notes = store_table(study._store, arguments.table, reading_of(arguments))
    for note in notes:
        say(f"Note: {note}")
    failed = sum(trial.state == "failed" for trial in taken)
    say(f"{verb} {counted(len(taken), noun)}{f', {failed} failed' if failed else ''}.")
    study._store.commits = False  # the rest only reads
    source.review(study)
    best, name = study._best(fit=False), study._formulation.objective
    verdict = best and f"The best is trial {best.id}, {name} = {number(best.outputs[name])}."
    if best and study._is_only_observed(best):
        verdict = "The results are noisy, so `pplsbo report` picks the best design."
    if front := study._front(fit=False):
        verdict = f"The front has {counted(len(front), 'design')}."
    if study._formulation.uncertainty:
        verdict = "`pplsbo report` estimates the best design."
    elif study._formulation.cases and not verdict:
        verdict = "No design is yet known to hold in every case."
    verdict = study._question() or verdict
    say(f"Trials: {summary.tally(study.trials)}. {verdict or 'No feasible design yet.'}")
    return exits.SUCCESS


def reading_of(arguments: Namespace) -> Reading:
    options = {name: getattr(arguments, name) for name in ("decimal", "sheet", "encoding")}
    options |= {name: getattr(arguments, name, None) for name in ("level", "case")}
    return Reading(rename=dict(arguments.rename), failed=arguments.failed, **options)
