import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplsbo_ppl.run.numbers import read_number
from pplsbo_ppl.run.outcome import Failure, Mismatch
from pplsbo_ppl.run.progress import printable
from pplsbo_ppl.run.results import parse_outputs
from pplsbo_ppl.run.templates import fill

finite = st.floats(allow_nan=False, allow_infinity=False)
outputs = st.dictionaries(st.from_regex(r"[a-z]\w{0,5}", fullmatch=True), finite, min_size=1)


@given(outputs)
def test_both_spellings_of_results_are_exact(values):
    assert parse_outputs(json.dumps(values)) == values
    assert parse_outputs("".join(f"{k} = {v!r}\r\n" for k, v in values.items())) == values


@given(outputs, st.data())
def test_truncated_json_is_never_a_result(values, data):
    text = json.dumps(values)
    with pytest.raises(Failure):
        parse_outputs(text[: data.draw(st.integers(0, len(text) - 1))])


def test_a_log_gives_its_last_values_and_ignores_the_rest():
    log = "[solver] start\n# mass = 9\nmass = 3\n=====\n mass=1.5D+02 kg\nstatus = converged\n"
    assert parse_outputs(log) == {"mass": 150.0, "status": "converged"}


@pytest.mark.parametrize(
    ("word", "number"), [("1.d-3", 1e-3), ("0.25-101", 0.25e-101), ("-inf", -math.inf), ("a", None)]
)
def test_numbers(word, number):
    assert read_number(word) == number


@pytest.mark.parametrize("word", ["NaN", "*******", "-nan(ind)", "1.#QNAN"])
def test_spellings_of_nan(word):
    assert math.isnan(read_number(word))


@given(finite)
def test_a_placeholder_keeps_every_digit(value):
    assert float(fill("{t}", {"t": value}, "deck")) == value


def test_a_deck_keeps_its_own_braces():
    deck = 'wall { type patch; } {} ${web} {other} \\{web} {"t":{web}} {web:8.3f}|{ alloy }'
    assert fill(deck, {"web": 4.5, "alloy": "{web}"}, "deck") == (
        'wall { type patch; } {} ${web} {other} {web} {"t":4.5}    4.500|{web}'
    )


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{flnge}", "Did you mean {flange}"),
        ("{FLANGE}", "Did you mean {flange}"),
        ("{flange:d}", "cannot be filled in"),
        ("{flange:999999999999}", "cannot be filled in"),
    ],
)
def test_a_bad_placeholder_is_refused(deck, message):
    with pytest.raises(Mismatch, match=message):
        fill(deck, {"flange": 1.5}, "deck")


def test_text_cannot_drive_the_terminal():
    assert printable("σ\x1b[2J\r\x9b\n") == "σ\\x1b[2J\\r\\x9b\n"


@pytest.mark.parametrize("text", ["", "{}", "[1, 2]", "done\n"])
def test_a_file_without_named_outputs_is_a_failure(text):
    with pytest.raises(Failure):
        parse_outputs(text)
