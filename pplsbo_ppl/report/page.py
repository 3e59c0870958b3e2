"""The report: one HTML file that needs no other file, no network and no script."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.decisions.tolerances import ASSUMED, Tolerances
from pplsbo_ppl.analysis.progress import slight_gain
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.report.collecting import diagnose, diagnose_search
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.overview import overview_of
from pplsbo_ppl.report.robustness import Robustness, find_robustness
from pplsbo_ppl.report.wording import Verdict, failure
from pplsbo_ppl.run.redaction import redacted
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.surrogate.settings import absence

MOST_ROWS = 1000  # of one table

# The section of each topic that does not belong on the first screen
_SECTIONS = {
    "progress": ["progress"],
    "prices": ["constraints", "bounds"],
    "front": ["front"],
    "cases": ["cases", "idle_cases"],
    "levels": ["levels"],
    "structure": ["rows", "structure", "turning", "importance", "replicates"],
    "surrogate": ["prediction", "calibration"],
}

_DEFAULT_MODEL = Verdict(
    "surrogate",
    "note",
    "The default model stands in for this study's own",
    "The study's surrogate is Python code, which was not run for this page.",
    "To use it, run `pplsbo report --own-surrogate` on the study file, or resume the study in "
    "Python with surrogate=.",
)


@dataclass(frozen=True)
class Picture:
    """A figure, or the reason why there is none."""

    svg: str = ""
    wide: bool = False
    why_not: str = ""


def write_report(snapshot: Snapshot, path: str | os.PathLike[str], tolerances: Any = None) -> Path:
    if tolerances is not None and snapshot.problem.observed:
        raise ValueError("A calibration has no design to manufacture. Leave out the tolerances.")
    read = None if tolerances is None else Tolerances.read(snapshot.problem, tolerances)
    return write_page(path, lambda: report_html(snapshot, read))


def report_html(snapshot: Snapshot, tolerances: Tolerances | None = None) -> str:
    snapshot = _for_sharing(snapshot)
    questions = Questions(snapshot)
    diagnostics = diagnose(questions)
    common = {
        "title": snapshot.problem.title or snapshot.title,
        "snapshot": snapshot,
        "overview": overview_of(snapshot, diagnostics),
        "trials": (snapshot.simulations or snapshot).trials[-MOST_ROWS:],
        "most_rows": MOST_ROWS,
        **figures_of(diagnostics),
    }
    if snapshot.problem.observed:
        return render("calibration.html", **common)
    findings = _by_section(diagnostics)
    if absence(snapshot.model.surrogate):
        findings["summary"].append(_DEFAULT_MODEL)
    robustness = _robustness(questions, diagnostics._trial, tolerances)
    if tolerances and isinstance(robustness, Robustness) and robustness._verdict:
        findings["summary"].append(robustness._verdict)
    return render(
        "report.html",
        findings=findings,
        robustness=robustness,
        assumed=None if tolerances else ASSUMED,
        slight=slight_gain(snapshot),
        **common,
    )


def _for_sharing(snapshot: Snapshot) -> Snapshot:
    """Return the snapshot with no absolute path in its trials."""
    return replace(
        snapshot,
        trials=tuple(map(redacted, snapshot.trials)),
        best=snapshot.best and redacted(snapshot.best),
        front=tuple(map(redacted, snapshot.front)),
        simulations=snapshot.simulations and _for_sharing(snapshot.simulations),
    )


def _by_section(diagnostics: Diagnostics) -> dict[str, list[Verdict]]:
    """Sort the verdicts into the page's sections.

    A warning on the surrogate goes on the first screen, since the advice there rests on it. So
    does whatever stands in for an answer that the surrogate could not give.
    """
    homes = {topic: section for section, topics in _SECTIONS.items() for topic in topics}
    for topic, answer in {"progress": "headroom", "bounds": "prices", "rows": "importance"}.items():
        if answer not in diagnostics.tables:
            del homes[topic]
    if "nines" in diagnostics.tables:  # the cost of a probability comes before the other prices
        homes["prices"] = "prices"
    findings: dict[str, list[Verdict]] = {section: [] for section in ("summary", *_SECTIONS)}
    for verdict in diagnostics.verdicts:
        home = homes.get(verdict.topic, "summary")
        urgent = verdict.level == "warning" and home in ("surrogate", "levels")
        findings["summary" if urgent else home].append(verdict)
    return findings


def _robustness(
    questions: Questions, trial: Trial | None, given: Tolerances | None
) -> Robustness | str:
    """Assess the trial, or say why not. The reason is left out if no tolerances were given."""
    problem = questions.snapshot.problem
    if questions.snapshot.has_uncertainty and not given:
        return ""  # it states its own scatter
    tolerances = given or Tolerances.assumed(problem.region)
    if not (given or (tolerances.amounts and problem.constraints)):
        return ""
    try:
        if trial is None or not trial.feasible:
            raise Unavailable("No design is feasible yet.")
        return find_robustness(questions, tolerances, problem.declared.nested(trial.params))
    except Unavailable as reason:
        return str(reason) if given else ""
    except Exception as error:
        return f"This could not be computed: {failure(error)}"


def figures_of(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return what a template needs for the diagnostics. Only figures that it uses are drawn."""

    def picture(name: str) -> Picture:
        try:
            from pplsbo_ppl.report.plots.style import HALF  # loads Matplotlib
            from pplsbo_ppl.report.plots.svg import inline_svg

            figure = diagnostics.plot(name)
            return Picture(inline_svg(figure), wide=figure.get_figwidth() > HALF)
        except Unavailable as reason:
            return Picture(why_not=str(reason))
        except Exception as error:
            return Picture(why_not=f"This figure could not be drawn: {failure(error)}")

    return {"diagnostics": diagnostics, "picture": picture}


def write_page(path: str | os.PathLike[str], compose: Callable[[], str]) -> Path:
    """Check the place before the seconds that `compose` takes. A folder gets a report.html."""
    target = Path(path).expanduser()
    if target.is_dir():
        target /= "report.html"
    if target.is_file() and target.suffix.lower() not in (".html", ".htm") and not _is_page(target):
        raise FileExistsError(
            f"{target} exists and is not a page, so it was left alone. Give a name ending in .html."
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(compose(), encoding="utf-8", errors="backslashreplace")
    return target


def _is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(15).lower() in (b"", b"<!doctype html>")


def study_html(snapshot: Snapshot) -> str:
    """Show a study in a notebook. This fits no model, so that it is always quick."""
    snapshot = _for_sharing(snapshot)
    diagnostics = diagnose_search(snapshot)
    title, overview = snapshot.problem.title or snapshot.title, overview_of(snapshot, diagnostics)
    return render("study.html", title=title, overview=overview, **figures_of(diagnostics))
