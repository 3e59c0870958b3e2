import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from pplsbo_ppl.report.analysis import analyse
from pplsbo_ppl.report.plots.style import tame_range
from pplsbo_ppl.report.plots.svg import inline_svg
from tests.report.studies import beam_diagnostics, beam_snapshot, frame

LABELS = {
    "convergence": "Failed",
    "placement": "depth",
    "margins": "deflection <= 2",
    "prices": "deflection <= 2",
    "headroom": "Still to gain",
    "freedom": "ribs",
    "curves": "Best design",
    "explained": "mass",
    "dimensions": "deflection",
    "loadings": "alloy=6061",
    "importance": "width",
    "turning": "Angle to the final fit",
    "scores": "Predicted infeasible",
    "trend": "Limit",
    "leave_one_out": "Simulated",
    "calibration": "Overconfident",
}


def texts(figure):
    root = ElementTree.fromstring(inline_svg(figure))
    return [element.text for element in root.iterfind(".//{*}text")]


def test_every_table_has_a_figure():
    assert set(beam_diagnostics()) == set(LABELS) - {"trend"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LABELS)
def test_figures_say_what_they_show_and_change_no_setting(name):
    diagnostics = beam_diagnostics()
    before = dict(dict.items(mpl.rcParams))
    assert LABELS[name] in texts(diagnostics.plot(name))
    assert dict(dict.items(mpl.rcParams)) == before


def test_the_best_design_is_starred():
    best = beam_snapshot().best
    (star,) = (
        a for a in beam_diagnostics().plot("convergence").axes[0].lines if a.get_marker() == "*"
    )
    assert star.get_xydata().tolist() == [[best.id, best.outputs["mass"]]]


def test_the_hatching_covers_the_infeasible_designs():
    diagnostics = beam_diagnostics()
    axes = diagnostics.plot("scores", "mass").axes[0]
    (region,) = (shape for shape in axes.collections if any(getattr(shape, "hatches", ())))
    rows = diagnostics["scores"].query("output == 'deflection'")
    hatched = region.get_paths()[0].contains_points(rows[["z1", "z2"]])
    assert (hatched == (rows["observed"] > 2)).mean() > 0.9


def test_outputs_can_be_chosen():
    assert "mass" not in texts(beam_diagnostics().plot("importance", "deflection"))
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        beam_diagnostics().plot("importance", ["mas"])


def test_names_are_never_typeset_whatever_the_users_settings():
    names = {"x0": r"$\frac{a}$", "x1": "<b>&amp;", "y0": "_cost $ or $"}
    designs = np.random.default_rng(0).random((30, 6))
    table = frame(designs, designs[:, 0] + designs[:, 1]).rename(columns=names)
    diagnostics = analyse(table, [names["y0"]]).diagnostics
    with mpl.rc_context({"text.usetex": True, "axes.formatter.use_mathtext": True}):
        assert set(names.values()) <= set(texts(diagnostics.plot("importance")))
        assert names["y0"] in texts(diagnostics.plot("dimensions"))
        assert diagnostics.plot("importance")._repr_png_().startswith(b"\x89PNG")


def test_a_penalty_does_not_set_the_scale():
    assert tame_range([*range(1, 30), 1e30, np.nan]) == (1, 29)


def test_showing_a_study_loads_neither_jax_nor_pyplot():
    script = """
import sys, pplsbo_ppl as pb
study = pb.Study(pb.Problem({"x": (0, 1)}, "f"), seed=0)
study.tell(study.ask(), {"f": 1.25})
html = study._repr_html_()
assert "f = 1.25" in html and "<svg" in html
assert not {"jax", "matplotlib.pyplot"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
