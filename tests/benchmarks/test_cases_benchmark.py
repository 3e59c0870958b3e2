"""The benchmark of cases: its optima, and the manual's table."""

from pathlib import Path

from benchmarks import cases


def test_the_manual_has_the_recorded_table():
    assert cases.table() in (Path(__file__).parents[2] / "docs" / "cases.md").read_text("utf-8")
