"""The diagnostics of a calibration. It has no design to advise on, so it shares few with others."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import counted
from pplsbo_ppl.report.wording import Level, Verdict, listed, plain

if TYPE_CHECKING:
    from pplsbo_ppl.analysis.calibration.findings import Finding


class PosteriorTables(NamedTuple):
    """Its tables, under their names among the diagnostics, and the verdicts on them."""

    parameters: pd.DataFrame
    draws: pd.DataFrame
    prior_draws: pd.DataFrame
    pairs: pd.DataFrame
    fit: pd.DataFrame
    goodness: pd.DataFrame
    verdicts: list[Verdict]


POSTERIOR_TABLES = PosteriorTables._fields[:-1]


def find_posterior(snapshot: Snapshot) -> PosteriorTables:
    from pplsbo_ppl.analysis.calibration.tables import tabulate  # loads JAX

    found = tabulate(snapshot)
    parameters = found.parameters.rename_axis("parameter").reset_index()
    parameters["undetermined"] = parameters["parameter"].isin(found.undetermined)
    goodness = found.goodness.rename_axis("series").reset_index()
    is_rough = found.change.matters
    verdicts = [_verdict(finding, is_rough) for finding in found.findings]
    verdicts += [*_on_undetermined(found.undetermined, is_rough), *_on_pairs(found.pairs)]
    draws, prior_draws, pairs, fit = (
        table.copy() for table in (found.draws, found.prior_draws, found.pairs, found.fit)
    )
    return PosteriorTables(parameters, draws, prior_draws, pairs, fit, goodness, verdicts)


def _verdict(finding: "Finding", is_rough: bool) -> Verdict:
    """Turn a finding into a verdict. None is good while the surrogate `is_rough`."""
    level: Level = "note"
    if finding.is_warning:
        level = "warning"
    elif finding.topic in ("fit", "simulations") and not is_rough:
        level = "good"
    detail = plain(finding.detail, 600)
    return Verdict(finding.topic, level, finding.headline, detail, finding.advice)


def _on_undetermined(names: tuple[str, ...], is_rough: bool) -> Iterator[Verdict]:
    if names:
        advice = "More simulations cannot change that: it takes another kind of experiment."
        yield Verdict(
            "undetermined",
            "note",
            f"The data leave {counted(len(names), 'parameter')} undetermined",
            f"For {listed(names, 8)}, the posterior is nearly as wide as the prior, so the "
            "interval is mostly what you assumed.",
            "That may change once the surrogate is sharper." if is_rough else advice,
        )


def _on_pairs(pairs: pd.DataFrame) -> Iterator[Verdict]:
    if len(pairs):
        named = (
            f"{plain(row.first, 40)} with {plain(row.second, 40)} ({row.correlation:+.2f})"
            for row in pairs.itertuples()
        )
        verb = "trades" if len(pairs) == 1 else "trade"
        yield Verdict(
            "pairs",
            "note",
            f"{counted(len(pairs), 'pair')} of parameters {verb} off",
            f"By rank correlation: {listed(named, 3)}. Such a pair is known better together than "
            "apart.",
            "Do not combine the ends of their intervals. study.posterior() carries them into a "
            "design study jointly.",
        )
