"""A solver's number is read rightly, or not at all."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.results import parse_outputs
from tests.run.support import make_study, states

REMARKS = [
    *("", "MPa", "N/mm2", "N mm^-2", "1/s", "/ s", "%", "°C", "eV", "d", "h", "[-]", "m x m"),
    *("(at node 1234)", "# 3 x 10^3 elements", "+/- 0.2", "± 0.2", "- converged", "x-direction"),
    *("after 12 iterations", "- 3 iterations", "(x1 = 3)", "*** 3 warnings", "Elapsed"),
    *("e-/s", "mm 12.5 s"),
]


def read(value):
    return parse_outputs(f"stress = {value}\n")["stress"]


@pytest.mark.parametrize("remark", ["", " MPa", ", converged"])
@pytest.mark.parametrize(
    ("text", "number"),
    [
        *((text, 1500) for text in ("1.5 E+03", "1.5 e +3", "1.5E 03", "1.5 D+03", "1\u00a0500")),
        *((text, 1500) for text in ("1.5 x 10^3", "1.5*10**3", "1.5·10³", "1.5 × 10^{+3}")),
        *((text, -0.0015) for text in ("-1.5 E-03", "−1.5 × 10⁻³", "-1.5 X 10^(-3)")),
        ("1\u202f234.5", 1234.5),
        ("12\u2009345\u2009678", 12345678),
    ],
)
def test_a_number_with_one_meaning_is_read(text, number, remark):
    assert read(text + remark) == number


@pytest.mark.parametrize(
    "text",
    [
        *("1 234.5 MPa", "-12 345", "1 234,5", "1 23 456", "0.123 45", "1 .5", "1. 5", "1,234.5"),
        *("1,5", "1'234", "1 1/2 in", "1 ½", "3 / 4", "2 ^ 10", "10 ** 3", "3 x 4", "1.5 + 2i"),
        *("1.5 E3", "1.5 E+03MPa", "1.5 +03", "1.5 10^3", "1.5 (x1000)", "1.5 MPa x 10^3", "- 1.5"),
        *("1.5 x1e3", "1.5 x 10^3.5", "1.5 \ufffd 10^3", "1.5 million", "1 h 30 min", "5 ft 3 in"),
        *("1.5 \\times 10^{3}", "95.2 180.7", "95.2 1043", "12 -0.3 0.25", "95.2, 180.7 MPa"),
    ],
)
def test_a_doubtful_number_stays_text(text):
    assert read(text) == text


@settings(derandomize=True)
@given(st.floats(allow_nan=False), st.sampled_from(REMARKS))
def test_units_and_remarks_pass(number, remark):
    assert read(f"{number!r} {remark}") == number


@pytest.mark.parametrize("remark", REMARKS)
def test_units_and_remarks_pass_after_a_whole_number(remark):
    assert read(f"12 {remark}") == 12


@settings(derandomize=True)
@given(st.integers(-(10**12), 10**12), st.sampled_from(" ,.'_\u00a0\u202f"), st.sampled_from(".,"))
def test_grouped_digits_never_give_another_number(whole, separator, mark):
    value = read(f"{whole:,}".replace(",", separator) + f"{mark}25 MPa")
    assert isinstance(value, str) or value == float(f"{whole}.25")


def test_an_empty_last_value_does_not_leave_an_earlier_one_standing():
    assert parse_outputs("f = 1\nstress = 3\nstress =\n") == {"f": 1}


def test_a_doubtful_number_matters_only_if_it_is_needed(tmp_path):
    command = pb.Command(["printf", "f = 1\nstress = 1 234.5 MPa\n"], output="stdout.log")
    study = make_study(tmp_path, constraints=["stress <= 250"])
    with pytest.raises(ValueError, match=r"not '1 234\.5 MPa'.*plain numbers"):
        study.optimize(command, budget=1)
    assert states(study) == ["pending"]
    study = make_study(tmp_path)
    study.optimize(command, budget=1)
    assert study.best.outputs == {"f": 1, "stress": "1 234.5 MPa"}


@pytest.mark.parametrize(
    "text",
    ['{"f": 1} // kg', '{\n# mass\n"f": 1}', '{"f": /* kg */ 1}', '// v2\n/* a\nb */ {"f": 1}'],
)
def test_a_comment_in_json_is_called_one(text):
    with pytest.raises(Failure, match="has a comment"):
        parse_outputs(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_results_in_each_form_of_unicode(tmp_path, encoding):
    (tmp_path / "saved").write_text("f = 1.5 × 10³ µm\r\n", encoding=encoding)
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(["cp", tmp_path / "saved", "{output}"]), budget=1)
    assert study.best.outputs == {"f": 1500}
