"""The report: one HTML file that needs no other, no network and no script."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.report.diagnostics import Diagnostics, diagnose
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.overview import overview_of
from pplsbo_ppl.report.wording import failure

MOST_TRIALS = 1000


@dataclass(frozen=True)
class Picture:
    """A figure, or the reason why there is none."""

    svg: str = ""
    wide: bool = False
    why_not: str = ""


def write_report(snapshot: Snapshot, path: str | os.PathLike[str]) -> Path:
    return write_page(path, lambda: report_html(snapshot))


def report_html(snapshot: Snapshot) -> str:
    diagnostics = diagnose(snapshot)
    return render(
        "report.html",
        title=snapshot.title,
        snapshot=snapshot,
        overview=overview_of(snapshot, diagnostics._trial, diagnostics.tables),
        trials=snapshot.trials[-MOST_TRIALS:],
        **figures_of(diagnostics),
    )


def figures_of(diagnostics: Diagnostics) -> dict[str, Any]:
    """What a template needs to show the diagnostics. Only the figures it asks for are drawn."""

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
