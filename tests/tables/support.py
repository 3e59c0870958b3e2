import io

import pplsbo_ppl as pb
from pplsbo_ppl.api.importing import add_table, tell_table
from pplsbo_ppl.tables.options import Reading

PROBLEM = pb.Problem(
    {
        "flange_width": (20, 7000),
        "ribs": pb.Integer(-2, 8),
        "alloy": pb.Categorical(["6061", "mild steel", "Stähl", "#4"]),
    },
    minimize="mass",
    constraints=["sag <= 2"],
)
NAMES = ["flange_width", "ribs", "alloy", "mass", "sag"]
ROWS = [
    [20.5, 3, "6061", 1234.5, -0.25],
    [1500.25, -2, "mild steel", 2.0, 1.5e-7],
    [70.0, 8, "Stähl", None, None],
]
HEAD = ",".join(NAMES) + "\n"
CLEAN = HEAD + "20.5,3,6061,1234.5,-0.25\n1500.25,-2,mild steel,2,1.5e-7\n70,8,Stähl,,\n"


def new_study(problem=PROBLEM):
    return pb.Study(problem, seed=0, method="bo", init="sobol")


def source(table):
    table = table.encode() if isinstance(table, str) else table
    return io.BytesIO(table) if isinstance(table, bytes) else table


def add(study, table, **options):
    return add_table(study._store, source(table), Reading(**options))


def tell(study, table, **options):
    return tell_table(study._store, source(table), Reading(**options))


def values(trials):
    """As in ROWS, where a failed trial has no outputs."""
    return [
        [*t.params.values(), *(None if t.error else t.outputs[name] for name in ("mass", "sag"))]
        for t in trials
    ]


def read(table, **options):
    trials, notes = add(new_study(), table, **options)
    return values(trials), " ".join(notes)
