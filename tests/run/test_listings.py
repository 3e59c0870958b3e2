"""Rules on listings with the habits of real solvers: pages, warnings, records and damage."""

import math
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pplsbo_ppl.run.rules.files import search
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import NotFound, Text


def pick(text, **rule):
    return search(Rule.of(rule, "log"), Text(text)).value


def nastran(*pages):
    top = "1    WING{0}MAY 17, 2025 NASTRAN 1/2/24  PAGE {1}\n     CRUISE\n0{0}SUBCASE {2}\n \n"
    return "".join(top.format(" " * 30, n, case) + body for n, (case, body) in enumerate(pages, 8))


GRIDS = "          D I S P L A C E M E N T   V E C T O R\n \n      POINT ID.   TYPE       T1\n"
NOTE = """\
 *** USER INFORMATION MESSAGE 4114 (OUTPX2)
     DATA BLOCK OUG WRITTEN ON UNIT 12, TRL =
            101      7     960
"""


def grids(*rows):
    return GRIDS + "".join(f"{node:14}      G   {value:13.6E}\n" for node, value in rows)


CORNERS = """\
          S T R E S S E S   I N   Q U A D S
      ID   GRID-ID   DISTANCE     VON MISES
0      1    CEN/4  -5.000000E-01  9.000000E+01
                    5.000000E-01  8.500000E+01

                4  -5.000000E-01  3.100000E+02
                    5.000000E-01  2.200000E+02

"""
SOLIDS = (
    "          S T R E S S E S   I N   S O L I D S\n  ELEMENT-ID    GRID-ID   NORMAL    VON MISES\n"
)
ELEMENT = "0         2           0GRID CS  6 GP\n"
POINT = """\
0                {:>6}  X  -1.839835E+03  LX-0.12 0.80 0.59    {:.6E}
                         Y  -1.790891E+03  LY 0.12 0.58-0.81
"""
RODS = """\
          S T R E S S E S   I N   R O D S
       ELEMENT       AXIAL       ELEMENT       AXIAL
         ID.        STRESS         ID.        STRESS
            14    2.000000E+04        15    7.000000E+04
            16    3.000000E+04
"""
ANSYS = """\
 ***** POST1 NODAL DEGREE OF FREEDOM LISTING *****

  LOAD STEP=     {}  SUBSTEP=     1
   TIME=    1.0000      LOAD CASE=   0

  THE FOLLOWING DEGREE OF FREEDOM RESULTS ARE IN THE GLOBAL COORDINATE SYSTEM

    NODE       UX           UY
{:8}  0.10000E-002-0.{}0000E-001
{:8}  0.20000E-002-0.{}0000E-001

"""
BANNER = """\
1
 *** ANSYS - ENGINEERING ANALYSIS SYSTEM  RELEASE 2020 R2 ***
 00000000  VERSION=LINUX x64     10:10:10  JAN 01, 2021 CP=      1.250

 Bracket

"""
LARGEST = (
    " MAXIMUM ABSOLUTE VALUES\n NODE          2            3\n VALUE   0.20000E-002-0.40000E-001\n"
)
ABAQUS = """\
                         INCREMENT     {} SUMMARY

 TIME INCREMENT COMPLETED  0.500    ,  FRACTION OF STEP COMPLETED  0.500

                          N O D E   O U T P U T

   THE FOLLOWING TABLE IS PRINTED FOR NODES BELONGING TO NODE SET TIP

       NODE FOOT-  U1             U2
            NOTE

         1      0.000          {:.4E}
         2     1.0000E-03      {:.4E}

 MAXIMUM       1.0000E-03      9.0000E+00
 AT NODE               2              1

 MINIMUM        0.000          0.000
 AT NODE               1              2

   THE FOLLOWING TABLE IS PRINTED FOR NODES BELONGING TO NODE SET ROOT

       NODE FOOT-  RF1            RF2
            NOTE

         7      5.000          500.0

"""
CALCULIX = "\n {} (vx,vy,vz) for set TIP and time  0.{}000000E+01\n\n"
XFOIL = """\
       XFOIL         Version 6.99

 Calculated polar for: NACA 2412

 1 1 Reynolds number fixed          Mach number fixed

 xtrf =   1.000 (top)        1.000 (bottom)
 Mach =   0.000     Re =     1.000 e 6     Ncrit =   9.000

   alpha    CL        CD
  ------ -------- ---------
   0.000   0.2500   0.00600
   2.000   0.4500   0.00700
"""
BAR = "+------------------------+\n"
SU2 = f"{BAR}|  Inner_Iter|         CD|\n{BAR}"
WRITING = (
    f"{BAR}|  File Writing Summary |  Filename |\n{BAR}|SU2 binary restart |restart.dat |\n{BAR}"
)
SPICE = "Index   time            v(1)\n" + "-" * 40 + "\n"
TOP = "STRESSES\n node sx\n"
PEAK = {"after": "STRESSES", "column": 2}
MOVES = {"after": "D I S P L A C E M E N T", "column": 3}

READINGS = {
    "a page's header": (nastran((1, grids((1, 0.5))), (1, NOTE)), MOVES, [0.5]),
    "pages": (nastran((1, grids((9, 3), (4, 1))), (1, grids((2, 2)))), MOVES, [3, 1, 2]),
    "subcases": (nastran((1, grids((1, 3), (2, 1))), (2, grids((3, 2)))), MOVES, [2]),
    "pages of each increment": (
        nastran(*((1, grids((node, value))) for node, value in [(1, 9), (2, 8), (1, 3), (2, 4)])),
        MOVES,
        [3, 4],
    ),
    "records from the right": (CORNERS, {"after": "Q U A D S", "column": -1}, [90, 85, 310, 220]),
    "records from the left": (CORNERS, {"after": "Q U A D S", "column": 4}, [90, 85, 310, 220]),
    "a record over two pages": (
        nastran(
            (1, SOLIDS + ELEMENT + POINT.format("CENTER", 7) + POINT.format(6, 9)),
            (1, SOLIDS + POINT.format(2, 5)),
        ),
        {"after": "S O L I D S", "column": -1},
        [7, 9, 5],
    ),
    "records side by side": (RODS, {"after": "R O D S", "column": 2}, [2e4, 7e4, 3e4]),
    **{
        f"ANSYS, {name}": (
            ANSYS.format(1, 1, 1, 2, 2) + between + ANSYS.format(step, 3, 4, 4, 3) + LARGEST,
            {"after": "DEGREE OF FREEDOM LISTING", "column": 3},
            values,
        )
        for name, between, step, values in [
            ("pages", "", 1, [-0.01, -0.02, -0.04, -0.03]),
            ("a banner", BANNER, 1, [-0.01, -0.02, -0.04, -0.03]),
            ("steps", "", 2, [-0.04, -0.03]),
        ]
    },
    **{
        f"Abaqus, {heading}": (
            ABAQUS.format(1, 9, 8) + ABAQUS.format(2, 3, 4),
            {"after": heading, "column": 3},
            [3, 4],
        )
        for heading in ("N O D E O U T P U T", "NODE SET TIP")
    },
    "CalculiX": (
        "".join(
            CALCULIX.format(name, time) + f" {node} {value}\n"
            for time in (1, 2)
            for name, node, value in [("displacements", 1, time / 2), ("forces", 2, 70.0)]
        ),
        {"after": "displacements", "column": 2},
        [1],
    ),
    "XFOIL": (XFOIL, {"column": 2}, [0.25, 0.45]),
    "XFOIL by its header": (XFOIL, {"after": "alpha", "column": 3}, [0.006, 0.007]),
    "OpenFOAM": (
        "# Time forces\n1 \t((2 4 1e-3) (5 1 0))\n2 \t((1.5 3 2e-3) (4 1 nan))\n",
        {"columns": [2, 4]},
        [2, 4, 1e-3, 1.5, 3, 2e-3],
    ),
    "SU2": (
        f"{SU2}|   0|  0.9|\n|   1|  0.5|\n{WRITING}{SU2}|   2|  0.3|\n{WRITING}",
        {"after": "Inner_Iter", "column": 2},
        [0.9, 0.5, 0.3],
    ),
    "ngspice": (
        f"No. of Data Rows : 3\n{SPICE}0\t0.0\t1.5\t\n1\t0.1\t2.5\t\n\f\n{SPICE}2\t0.2\t0.5\t\n\n"
        "Total analysis time (seconds) = 0.001\n",
        {"after": "Index", "column": 3},
        [1.5, 2.5, 0.5],
    ),
    "one row for each increment": (f"{TOP}1 9.0\n{TOP}2 3.0\n", PEAK, [3]),
    "a total": (f"{TOP}1 9.0\n2 3.0\nTotal 12.0\n", PEAK, [9, 3]),
    "a sum under a line": (f"{TOP}1 9.0\n2 3.0\n-----\n 12.0\n", PEAK, [9, 3]),
    "the next table": (f"{TOP}1 9.0\n\nDISPLACEMENTS\n2 0.1\n", PEAK, [9]),
    "labels": ("STRESSES\npart s\nweb 3.5\ncap 2\n\nMASSES\n1 7.0\n", PEAK, [3.5, 2]),
    "one label": ("STRESSES\nweb 3.5\n\nMASSES\n1 7.0\n", PEAK, [3.5]),
    "labels of several words": ("left web 3.5\ncap 2.5\n", {"column": -1}, [3.5, 2.5]),
    "a time above the header": ("STRESSES\nTime 1.0\n\nnode sx\n1 7.0\n", PEAK, [7]),
    "remarks": (f"{TOP}1 9.0 yielded\n2 3.0\n3 4.0 *\n", PEAK, [9, 3, 4]),
    "a count": (f"{TOP}1 9.0\n2 3.0\n2 nodes were listed\n", PEAK, [9, 3]),
    "a message in a log": ("1 0.9\nreversed flow in 5 faces\n2 0.5\n", {"column": 2}, [0.9, 0.5]),
    "decimal commas": ("t;F\n0;0\n0,1;12,5\n", {"separator": ";", "column": 2}, [0, 12.5]),
    "quoted labels": ('a,b\n"x, y",2.5\nz,3\n', {"separator": ",", "column": 2}, [2.5, 3]),
    "tabs": ("a\tb\tc\n1\t\t2.5\n2\t4\t3\n", {"separator": "\t", "column": 3}, [2.5, 3]),
    "touching signs": ("1 1234.-123456. 777.\n", {"columns": [2, 4]}, [1234, -123456, 777]),
    "widths": (
        "  1 10.00 20.00\n  2 11.00123.45\n",
        {"widths": [3, 6, 6], "column": 3},
        [20, 123.45],
    ),
    "until": (f"{TOP}1 9.0\nmass\n2 3.0\n", {**PEAK, "until": "mass"}, [9]),
    "skip": (f"{TOP}1 9.0\nmass\n2 3.0\n", {**PEAK, "skip": "^mass"}, [9, 3]),
    "until the heading": (f"{TOP}1 9\n7 8\n{TOP}3 1\n", {**PEAK, "until": "STRESSES"}, [1]),
    "skip the heading": (f"{TOP}1 9\n7 8\n{TOP}3 1\n", {**PEAK, "skip": "STRESSES"}, [9, 8, 1]),
    "continued": (f"{TOP}1 9.0\nSTRESSES (continued)\n node sx\n2 3.0\n", PEAK, [9, 3]),
    "colours": (f"{TOP}\x1b[1m1 9.0\x1b[0m\n2 3.0\n", PEAK, [9, 3]),
    "a long warning": (f"{TOP}1 9.0\n*WARNING: element 5\n  is skewed\n2 3.0\n", PEAK, [9, 3]),
    "a flagged row": (f"{TOP}1 9\n2 300 WARNING\n", PEAK, [9, 300]),
    "no last line end": ("1 0.25\n2 0.5", {"column": 2}, [0.25, 0.5]),
}


@pytest.mark.parametrize("habit", READINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\r\n"])
def test_a_listing_is_read_whole(habit, ending):
    text, rule, values = READINGS[habit]
    assert pick(text.replace("\n", ending), **rule) == values


@pytest.mark.parametrize(
    ("text", "rule", "message"),
    [
        (f"{TOP} 1 10.00 20.00\n 2 11.0012345.67\n", PEAK, "run together on line 4.*widths"),
        (f"{TOP} 1 10.00 20.00\n 2********31.00\n", PEAK, "run together on line 4"),
        (f"{TOP}  1  10.00 2.0\n  21234.00 3.0\n", PEAK, "line 4"),
        (f"{TOP} 1 10.0\n*******\n 3 20.0\n", PEAK, "stars .* on line 4"),
        (f"{TOP} 1 10.0\n*******\n", PEAK, "stars .* on line 4"),
        (f"{TOP} 1 10.0  5.0\n 2       6.0\n", PEAK, "nothing in that column on line 4"),
        (f"{TOP} 1 10.0\n\n*******\n\n 3 20.0\n", PEAK, "stars .* on line 5"),
        (f"{TOP} 1 2.0 3.0\n 2 diverged\n", PEAK, "may not be a row on line 4"),
        ("STRESSES\nTime 1.0\n1 2.0\n", PEAK, "may not be a row on line 2"),
        ("m = 0.5 kg\nm = 7 g\n", {"pattern": r"m = (\S+) kg"}, "does not fit .* line 2"),
        ("Cd 0.5\nCd undefined\n", {"pattern": r"Cd ([\d.]+)"}, "does not fit .* line 2"),
        (f"{TOP}1 9.0\nMaximum exceeded\n2 3.0\n", PEAK, "between rows of numbers on line 4"),
        ("a,1.5\nb,2.5\nc,\n", {"separator": ",", "column": 2}, "line 3"),
        (f"{TOP} 1 2.0E+01\n 2 9.0E+0", PEAK, "cut short on line 4"),
        (f"{TOP} 1 20.00\n 2 9", PEAK, "cut short on line 4"),
        (f"{TOP} 1 2.5 3.5\n 2 9.5", PEAK, "cut short on line 4"),
        (f"{TOP} 1 2.5\n\f{TOP}", PEAK, "no row of numbers"),
        ("STRESSES\n\n none\n\nDISPLACEMENTS\n 1 0.1\n", PEAK, "empty table on line 3"),
        (f"{TOP}\nDISPLACEMENTS\n node ux\n 1 0.1\n", PEAK, "another heading on line 4"),
        (
            CALCULIX.format("stresses", 1) + CALCULIX.format("forces", 1) + " 1 0.1\n",
            {"after": "stresses", "column": 2},
            "another heading on line 5",
        ),
        (f"{TOP}1 9.0\nmass\n2 3.0\n", PEAK, "between rows of numbers on line 4, 'mass'"),
        (f"{TOP}1 9.0\n\nsolver restarted here\n\n2 3.0\n", PEAK, "line 5"),
        (f"{TOP}1 9\n7 8\n{TOP}3 1\n", PEAK, "heading that comes again on line 5"),
        (f"{TOP}1 9.0\nTotal 9.0\n", {**PEAK, "row": -1}, "line 4, 'Total 9.0'"),
        ("t,cd\n1,0,9\n2,0,5\n", {"separator": ",", "column": 2}, "more cells than its header"),
        ("t,cd\n1,2\n2,0,5\n3,1\n", {"separator": ",", "column": 2}, "3 cells"),
        *(
            (f"Cd = 0.31 N\n{last}\n", {"pattern": pattern}, "line 2")
            for last in ("Cd = NaN N", "Cd =*******", "Cd = diverged", "Cd =", "Cd =-1,5 N")
            for pattern in (r"Cd =\s*([.\d]+)", r"Cd = (\d+\.\d+) N", "Cd = ")
        ),
        ("Cd = 0.5\nCd = -0.2\n", {"pattern": r"Cd = ([\d.]+)"}, "does not fit .* line 2"),
        ("1.5 kg\nNaN kg\n", {"pattern": r"([\d.]+) kg"}, "does not fit .* line 2"),
        ("r 1\nr nan\nr 2\n", {"pattern": r"r (\d+)", "occurrence": "all"}, "line 2"),
        ("Cd = 3.1E-01\nCd = 2.9E-0", {"pattern": "Cd ="}, "cut short"),
    ],
)
def test_what_is_unclear_or_damaged_gives_no_number(text, rule, message):
    with pytest.raises(NotFound, match=message):
        assert math.isnan(pick(text, **rule))
        raise NotFound(message)  # a NaN fails the trial too


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("node 5 s = 1.5\nnode 6 s = nan\n", r"node 5 s = ([\d.]+)"),
        ("s = 1.5 at node 5\ns = 2.5 at node 6\n", r"s = ([\d.]+) at node 5"),
        ("mass 1.5\nmass matrix written\n", r"mass\s+([\d.]+)"),
        ("Cd = nan\nCd = 1.5\nCdp = 7\n", r"Cd\s*=\s*([\d.]+)"),
        ("Time = 1.5\nExecutionTime = 9 s\n", r"^Time = (\S+)"),
    ],
)
def test_other_lines_do_not_disturb_a_pattern(text, pattern):
    assert pick(text, pattern=pattern) == 1.5


def test_a_pattern_that_would_take_for_ever_is_stopped():
    with pytest.raises(NotFound, match="Simplify the pattern"):
        pick("a" * 60 + "!", pattern=r"^(?:a|aa)+$ (\d)", default=0)


def test_a_default_stands_in_for_what_is_absent_but_not_for_what_is_broken():
    assert pick("done\n", pattern="Cracks:", default=0) == 0
    assert pick("STRESSES\n none\n", **PEAK, reduce="max", default=0) == 0
    assert pick("done\n", **PEAK, names=["a", "b"], default=1) == {"a": 1, "b": 1}
    with pytest.raises(NotFound, match="does not fit"):
        pick("Cracks: NaN\n", pattern=r"Cracks: (\d+)", default=0)
    with pytest.raises(NotFound, match="add separator"):
        pick("t,n\n1,2.5\n", column=2, default=0)


BREAKS = ["", "\n", " \n\n", "# restart\n", "Warning: 3 bad cells\n", " node sx\n", f"\f\n{TOP}"]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-1e30, 1e30), st.sampled_from(BREAKS)), min_size=1, max_size=8),
    st.sampled_from(["{:5}{:15.6E}\n", "{} {:g}\n", "| {} | {!r} |\n", "{} ({:.3e} 0 0)\n"]),
    st.integers(1, 3),
)
def test_breaks_in_a_table_neither_add_nor_drop_rows(rows, form, increments):
    lines = [form.format(node, value) for node, (value, _) in enumerate(rows, 1)]
    breaks = [between for _, between in rows[:-1]]
    table = TOP + "".join(map(str.__add__, lines, [*breaks, ""]))
    printed = [float(line.replace("|", " ").replace("(", " ").split()[1]) for line in lines]
    assert pick(table * increments, **PEAK) == printed
    assert pick(table * increments, **PEAK, occurrence="all") == printed * increments


@pytest.mark.parametrize("filler", ["\n", "7 1.5\n"])
def test_memory_stays_within_a_few_times_the_file(filler):
    text = f"{TOP}1 9.0\n{filler * (600_000 // len(filler))}8 2.0\n"
    tracemalloc.start()
    assert pick(text, **PEAK, reduce="max") == 9
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * len(text)
