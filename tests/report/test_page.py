import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.page import report_html, study_html, write_report
from pplsbo_ppl.report.plots import catalogue
from tests.report.studies import (
    BEAM,
    VARIABLES,
    beam,
    beam_diagnostics,
    beam_snapshot,
    snapshot_of,
    spread,
)

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
MARKUP = "<img src=x.png><b>{{ 7*7 }}"
NAMES = [MARKUP, '"></svg> $x^$', "板厚 é", "long " * 35 + "name"]

# Each page goes into a frame, once for a desk and once for a phone, and is measured there.
HARNESS = """<!doctype html><meta charset="utf-8"><body><pre></pre><script>
function measure(page) {
  const all = selector => [...page.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  const outside = (a, b) => a.left < b.left - 2 || a.right > b.right + 2;
  const text = page.body.innerText, tops = all("#best, #findings").map(e => box(e).top);
  all("details").forEach(element => element.open = true);
  return {
    text, tops, title: page.title, figures: all("svg").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    foreign: all("img, script, iframe, object, [src]").length,
    labels: all("svg text").map(e => e.textContent),
    smallest: Math.min(99, ...all("svg text").map(e => Math.min(box(e).height, 99))),
    cut: all("svg text").filter(e => outside(box(e), box(e.closest("svg")))).map(e => e.innerHTML),
  };
}
const found = {};
for (const [name, html] of Object.entries(PAGES)) for (const width of [1100, 390]) {
  const frame = Object.assign(document.createElement("iframe"), {width, height: 900, srcdoc: html});
  frame.onload = () => {
    (found[name] ??= {})[width] = measure(frame.contentDocument);
    document.querySelector("pre").textContent = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def wide_evidence():
    problem = Formulation({f"panel_thickness_{i}": (1, 9) for i in range(100)}, maximize="life")
    weights = np.append([5, -4, 3], np.full(97, 0.05))
    return snapshot_of(problem, spread(problem, 70), lambda p: {"life": weights @ [*p.values()]})


def odd_evidence():
    variables = dict.fromkeys(NAMES, (0, 1)) | {"kind": pb.Categorical([MARKUP, "plain"])}
    problem = Formulation(variables, f"{MARKUP} f")
    simulate = lambda p: {f"{MARKUP} f": sum(p[name] for name in NAMES), MARKUP: MARKUP}  # noqa: E731
    failed = [{"state": "failed", "error": f"{MARKUP}\x00\n"}]
    return snapshot_of(problem, spread(problem, 40), simulate, failed, title=f"</title>{MARKUP}")


def infeasible_evidence():
    limits = [f"deflection * {i} + mass / {i} <= {i}" for i in range(1, 9)]
    return snapshot_of(Formulation(VARIABLES, "mass", limits), spread(BEAM, 7), beam)


CASES = {
    "beam": beam_snapshot,
    "wide": wide_evidence,
    "odd": odd_evidence,
    "infeasible": infeasible_evidence,
    "empty": lambda: snapshot_of(BEAM, [], beam),
    "unfinished": lambda: snapshot_of(BEAM, [], beam, [{"state": "pending"}, {"state": "failed"}]),
}


@pytest.fixture(scope="module")
def pages():
    return {name: report_html(snapshot()) for name, snapshot in CASES.items()}


def test_pages_are_whole_and_need_nothing_else(pages):
    for name, html in pages.items():
        assert "could not be" not in html, name
        assert MARKUP not in html
        assert not re.search(r'href="(?!#|data:)|url\((?!#)|@import|<script', html)
        ids = re.findall(r' id="([^"]+)"', html)
        assert len(ids) == len(set(ids))
        assert set(re.findall(r'(?:href="|url\()#([^")]+)', html)) <= set(ids)
        assert len(html) < 600_000
    exact = re.search(r"<pre>(.*?)</pre>", pages["beam"], re.DOTALL)[1]
    assert json.loads(unescape(exact)) == beam_snapshot().best.params


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on PATH")
@pytest.mark.slow
def test_pages_in_a_browser(pages, tmp_path):
    harness = tmp_path / "harness.html"
    data = json.dumps(pages).replace("<", "\\u003c")
    harness.write_text(HARNESS.replace("PAGES", data), encoding="utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command = [CHROMIUM, *flags, "--dump-dom", harness.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    found = json.loads(unescape(re.search(r"<pre>(.*?)</pre>", dom.stdout, re.DOTALL)[1]))

    for name in CASES:
        for width, page in found[name].items():
            assert (page["overflow"], page["foreign"], page["cut"]) == (0, 0, []), (name, width)
        assert max(found[name]["1100"]["tops"]) < 300
        assert found[name]["1100"]["smallest"] >= 6
    desk = {name: found[name]["1100"] for name in CASES}
    assert f"mass = {beam_snapshot().best.outputs['mass']:.6g}" in desk["beam"]["text"]
    assert desk["beam"]["figures"] == 9
    assert all(f"panel_thickness_{i}\t" in desk["wide"]["text"] for i in range(100))
    assert 3 <= len({label for label in desk["wide"]["labels"] if "panel" in label}) <= 30
    assert desk["odd"]["title"] == f"</title>{MARKUP}"
    assert all(name in desk["odd"]["text"] for name in NAMES[:3])
    assert set(NAMES[1:3]) <= set(desk["odd"]["labels"])
    assert "No feasible design yet" in desk["infeasible"]["text"]
    assert "Best design" not in desk["infeasible"]["text"]
    assert "No results yet" in desk["empty"]["text"]
    assert "1 of 1 trial failed" in desk["unfinished"]["text"]


def test_a_figure_that_fails_does_not_cost_the_page(monkeypatch):
    monkeypatch.setitem(catalogue._PLOTS, "convergence", lambda scene: 1 / 0)
    html = report_html(infeasible_evidence())
    assert "could not be drawn: ZeroDivisionError" in html
    assert "No feasible design yet" in html and "Every constraint" in html


def test_where_the_page_goes(tmp_path):
    snapshot = CASES["empty"]()
    assert write_report(snapshot, tmp_path) == tmp_path / "report.html"
    for _ in range(2):
        assert write_report(snapshot, str(tmp_path / "a" / "page")).is_file()


def test_a_study_reports_without_telling_where_it_is_kept(tmp_path):
    study = pb.Study(BEAM, tmp_path / "private" / "bracket", seed=0)
    for trial in study.ask_batch(4):
        study.tell(trial, beam(trial.params))
    html = study.report().read_text(encoding="utf-8")
    assert "<title>bracket</title>" in html
    assert "private" not in html
    assert list(study.diagnostics()["convergence"]["id"]) == [0, 1, 2, 3]


def test_notebook_displays():
    assert MARKUP not in study_html(odd_evidence())
    assert "no trials" in study_html(CASES["empty"]())
    assert "All 100 variables" in study_html(wide_evidence())
    assert "The surrogate predicts well" in beam_diagnostics()._repr_html_()
