"""A study in a notebook. This fits no model, so that showing a study is always quick."""

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.report.collecting import diagnose_search
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.overview import overview_of
from pplsbo_ppl.report.page import figures_of, for_sharing


def study_html(snapshot: Snapshot) -> str:
    snapshot = for_sharing(snapshot)
    diagnostics = diagnose_search(snapshot)
    title, overview = snapshot.problem.title or snapshot.title, overview_of(snapshot, diagnostics)
    return render("study.html", title=title, overview=overview, **figures_of(diagnostics))
