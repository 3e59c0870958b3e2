"""What a failure quotes from a solver's logs, and how failures are counted."""

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.logs import commonest_causes, telling_line
from tests.run.support import make_study

WARNING = "libGL warning: no display\n"


@pytest.mark.parametrize(
    ("stderr", "stdout", "line"),
    [
        (
            WARNING,
            " *ERROR in e_c3d: nonpositive jacobian\n Job finished\n",
            "*ERROR in e_c3d: nonpositive jacobian",
        ),
        ("", "*ERROR reading *STEP\n*ERROR in calinput: see above\n", "*ERROR reading *STEP"),
        (
            "--> FOAM FATAL ERROR:\nNo patch inlet\n\nFOAM exiting\n",
            "",
            "--> FOAM FATAL ERROR: No patch inlet",
        ),
        ("KeyError: 1\nDuring handling\nValueError: thin\n" + WARNING, "", "ValueError: thin"),
        ("a.py:3: UserWarning: old\n  import b\n", "mesh is empty\n", "mesh is empty"),
        ("Note: flags are signalling\nSTOP 1\n", "it diverged\nbye\n", "it diverged"),
        ("no mesh\n", "continuity errors : 1e-9\nERROR = 0.1\n0 FATAL messages\n", "no mesh"),
        ("No space left on device\n", "ERROR: bad write\n", "No space left on device"),
        (WARNING, "", ""),
    ],
)
def test_the_error_is_quoted_and_no_warning(tmp_path, stderr, stdout, line):
    (tmp_path / "err").write_text(stderr)
    (tmp_path / "out").write_text(stdout)
    assert telling_line([tmp_path / "err", tmp_path / "out", tmp_path / "absent"]) == line


def test_reasons_that_differ_in_numbers_or_folders_are_one_cause():
    thin = [f"exit code 1: element {n} is {n / 7} thick; logs in /a/{'b' * n}" for n in (1, 25)]
    other = "exit code 12: element 3 is 1 thick"
    assert commonest_causes([other, *thin]) == [(thin[0], 2), (other, 1)]


def test_a_run_counts_the_error_in_the_solvers_listing(tmp_path):
    listing = "printf '*** USER FATAL MESSAGE 9050\\n  grid {id} is loose\\nEND\\n' > job.f06"
    rules = {"f": {"file": "job.f06", "pattern": "Mass"}}
    solver = pb.Command(["sh", "-c", f"{listing}; echo Warning: old >&2"], outputs=rules)
    stop = make_study(tmp_path).optimize(solver, 2)
    assert "2 × " in stop.message and "FATAL MESSAGE 9050 grid 0 is loose" in stop.message
