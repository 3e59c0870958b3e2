"""Studies and tables with known answers. Most share one shape, since JAX compiles for each."""

import functools

import numpy as np
import pandas as pd

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.analysis import analyse
from pplsbo_ppl.report.collecting import diagnose
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.schema import Record
from pplsbo_ppl.store.trial_index import TrialIndex

VARIABLES = {
    "width": (10, 50),
    "depth": (20, 80),
    "damping": pb.Real(1e-4, 1, log=True),
    "ribs": pb.Integer(2, 8),
    "alloy": pb.Categorical(["6061", "7075"]),
    "length": 500,
}
BEAM = Formulation(VARIABLES, "mass", ["deflection <= 2", "width <= 2 * depth"])


def beam(params):
    area = params["width"] * params["depth"]
    return {"mass": 2e3 + 3 * area, "deflection": 3e6 / (area * params["depth"] ** 2)}


def spread(problem, count, seed=0):
    designs = np.random.default_rng(seed).random((count, problem.region.dim))
    return [problem.region.params(design) for design in designs]


def snapshot_of(problem, designs, simulate, extra=(), **fields):
    """`extra` holds the fields of further trials, such as failed ones."""
    trials = []
    for number, params in enumerate(designs):
        outputs = simulate(params)
        values = problem.measure(params, outputs)
        eligible = problem.objection(params) is None
        feasible = eligible and bool(((problem.lower <= values) & (values <= problem.upper)).all())
        trials.append(pb.Trial(number, "complete", params, outputs, None, feasible, eligible))
    for given in extra:
        trials.append(pb.Trial(len(trials), params=spread(problem, 1)[0], **given))
    feasible = [trial for trial in trials if trial.feasible and not trial.excluded]
    best = min(feasible, key=lambda t: problem.sign * t.outputs[problem.objective], default=None)
    records = (
        Record(t.id, t.state, "added", t.params, t.outputs, t.error, t.excluded) for t in trials
    )
    data = TrialIndex(problem, (Entry.of(record, problem) for record in records)).observations()
    return Snapshot(problem, tuple(trials), best, data, **fields)


@functools.cache
def beam_snapshot():
    extra = [{"state": "failed", "error": "mesh failed"}, {"state": "pending"}]
    return snapshot_of(BEAM, spread(BEAM, 60), beam, extra, title="beam")


@functools.cache
def beam_diagnostics():
    return diagnose(Questions(beam_snapshot()))


def frame(designs, *outputs):
    columns = {f"x{i}": column for i, column in enumerate(designs.T)}
    return pd.DataFrame(columns | {f"y{i}": column for i, column in enumerate(outputs)})


def examine(designs, *outputs, seed=0):
    return analyse(frame(designs, *outputs), ["y*"], seed=seed).diagnostics


def verdict(diagnostics, topic):
    return next((v for v in diagnostics.verdicts if v.topic == topic), None)


def page_of(study, folder):
    """Return the study's report, which must have no part that failed."""
    page = study.report(folder).read_text("utf-8")
    assert "could not be" not in page
    return page
