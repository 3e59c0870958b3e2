"""`run`: the search, then its result, then the report."""

import os
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from pplsbo_ppl.api.study import Study
from pplsbo_ppl.cli import exits, summary
from pplsbo_ppl.cli.findings import Findings
from pplsbo_ppl.cli.source import Source, method_of
from pplsbo_ppl.errors import import_extra
from pplsbo_ppl.run.progress import printable, say
from pplsbo_ppl.run.watch import page


def run(arguments: Namespace) -> int:
    source = Source.of(arguments)
    file = source.study_file()
    simulator = file.simulator()
    flags = {name: getattr(arguments, name) for name in ("budget", "workers", "headroom", "stale")}
    options = {**file.run_options, **{k: v for k, v in flags.items() if v is not None}}
    if "budget" not in options:
        raise ValueError(
            f"{file.path} sets no budget. Write budget = 100 under [search], or give --budget."
        )
    with _cluster(arguments.dask) as client:
        study = source.for_search(arguments.seed, arguments.method)
        say(_heading(study, options["budget"]))
        say(f"To watch it in a browser, open {source.folder.absolute() / page.FILE_NAME}")
        stop = study.optimize(simulator, **options, executor=client, progress=True)
    if stop.reason == "failures":
        say(
            "`pplsbo check` tries the simulator once. If the designs were not at fault, set these "
            "trials aside with `pplsbo exclude`, so that the search does not avoid them."
        )
    findings = Findings.of(study, fit=True)
    found = bool(findings.best or findings.front)
    print(summary.as_text(findings), flush=True)
    if not arguments.no_report and not (stop.is_error and not found):
        _write_report(study)
    if stop.is_error:
        return exits.ERROR
    return exits.SUCCESS if found else exits.NO_FEASIBLE_DESIGN


def _heading(study: Study, budget: int) -> str:
    plan = f"with {method_of(study)}, seed {study.seed} and a budget of {budget}, in {study.path}"
    trials = study.trials
    return f"Resuming {plan}: {summary.tally(trials)}." if trials else f"Starting {plan}."


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = import_extra("distributed", "dask")
    try:  # given no address, Dask would start a cluster; given a malformed one, it hangs at exit
        distributed.comm.get_address_host_port(address)
    except ValueError:
        raise ValueError(
            f"--dask needs an address such as tcp://scheduler:8786, not {address!r}."
        ) from None
    say(f"Connecting to the Dask scheduler at {address}")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"Could not reach a Dask scheduler at {address}: {error}") from None
    if not client.nthreads():
        say("The cluster has no workers yet. Trials start when one joins.")
    return client


def _write_report(study: Study) -> None:
    """Write the report. The result has been printed, so no fault here changes the outcome."""
    say("Writing the report…")
    try:
        path = study.report()
    except Exception as error:
        if os.environ.get("PPLSBO_DEBUG"):
            raise
        say(
            f"The report could not be written ({type(error).__name__}: {error}). The results are "
            "stored, and `pplsbo report` tries again."
        )
    else:
        print(printable(f"Report: {path}"))
