"""Verdicts on the subspace, the surrogate and the cheaper levels of fidelity."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.structure.holdout import LEAST_ROWS, is_constant
from pplsbo_ppl.analysis.structure.tables import Structure, row_name
from pplsbo_ppl.errors import counted
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.report.wording import Verdict, listed, number, percent, plain
from pplsbo_ppl.surrogate.prediction import NOMINAL

WELL = 0.7  # a held-out R² from which an output counts as well predicted
_SLIGHT_NOISE = 0.1  # of an output's variance
_SETTLED = 20  # degrees
_EXPLAINED = "Variation explained, on designs that the fit did not see"
_ACCURATE = 0.99  # of the variation explained, from which widened intervals are still narrow


def on_rows(data: Observations, structure: Structure | None) -> Iterator[Verdict]:
    """Say whether the rows are enough. `structure` is None when the rows did not allow it."""
    rows, variables = len(data), len(set(data.header.owners))
    wanted = max(3 * LEAST_ROWS, 3 * len(data.header.labels))
    designs = rows if data.firsts is None else len(np.unique(data.firsts))  # cases share one
    constant = [
        name
        for name, values in zip(data.quantity_names, data.unsigned_values.T, strict=True)
        if designs > 2 and is_constant(values)
    ]
    if constant:
        yield Verdict(
            "constant",
            "warning",
            f"{counted(len(constant), 'output')} never changed",
            f"Every result has the same value of {listed(constant)}.",
            "Check that the variables reach the simulator and that the right result is read back.",
        )
    is_all_constant = rows >= LEAST_ROWS and len(constant) == len(data.quantity_names)
    if structure is not None:
        best = structure.explained[["r2_directions", "r2_variables"]].max(axis=1)
        real = structure.explained[["by_directions", "by_variables"]].any(axis=1)
        if structure.distinct >= wanted or ((best >= WELL) & real).all():
            return
    elif not rows or not variables or is_all_constant:
        return
    if structure is None and rows >= LEAST_ROWS:
        count = f"The {rows} rows hold fewer than {LEAST_ROWS} clearly different designs"
    elif structure is not None and structure.distinct < rows:
        count = f"The {rows} rows hold {structure.distinct} clearly different designs"
    else:
        count = f"There {'is' if rows == 1 else 'are'} {counted(rows, row_name(data))}"
    yield Verdict(
        "rows",
        "warning",
        "Too few rows to be sure what matters",
        f"{count}, for {counted(variables, 'variable')}. A real effect can go unseen.",
        f"Aim for about {wanted} designs, spread over the ranges.",
    )


def on_structure(structure: Structure, noise: pd.DataFrame | None) -> Iterator[Verdict]:
    table, count = structure.explained.set_index("output"), structure.latent_dim
    r2 = table["r2_directions"].where(table["by_directions"], 0)
    columns = structure.loadings["variable"].nunique()
    directions = f"{counted(count, 'direction')} {'explains' if count == 1 else 'explain'}"
    if count >= columns:
        yield Verdict(
            "structure",
            "note",
            "Nothing to reduce",
            f"The outputs use as many directions as there are variables to move: {columns}. "
            f"{_EXPLAINED}: {_shares(r2)}.",
        )
    elif count and r2.min() >= WELL:
        yield Verdict(
            "structure",
            "good",
            f"{directions} the {'outputs' if len(r2) > 1 else 'output'}",
            f"{_EXPLAINED}: {_shares(r2)}.",
            "The loadings show how to move along them." if count > 1 else "",
        )
    elif count and (r2.max() >= WELL or (r2 > 0).mean() >= 0.5):
        detail = f"{_EXPLAINED}: {_shares(r2[r2 > 0])}."
        if len(missed := r2.index[r2 == 0]):
            detail += f" Not explained: {listed(missed, 3)}."
        headline = f"{directions} part of the variation"
        yield Verdict("structure", "note", headline, detail, f"The rest {_cause(noise)}.")
    else:
        yield _on_no_structure(table, noise)
    late = structure.turning["to_last"].iloc[-max(2, len(structure.turning) // 4) :]
    if 0 < count < columns and late.max() > _SETTLED:
        yield Verdict(
            "turning",
            "note",
            "The directions have not settled",
            f"The latest rows turned the subspace by up to {late.max():.0f}°.",
            "Read the loadings with their intervals, the last direction above all.",
        )


def _on_no_structure(table: pd.DataFrame, noise: pd.DataFrame | None) -> Verdict:
    if table["by_directions"].any():
        detail = "A few directions predict only a small part of the outputs."
    else:
        detail = (
            "No few directions predict the outputs reliably on designs that the fit did not see."
        )
    if table["by_variables"].mean() >= 0.5:
        detail += " The variables do have effects, but each in its own way."
        advice = "Go by the importances, and not by the directions."
    else:
        detail += f" The variation {_cause(noise)}."
        advice = "Do not drop variables on this evidence."
        if noise is None:
            advice += " To check for noise, run one design twice."
    return Verdict("structure", "warning", "No low-dimensional structure was found", detail, advice)


def _cause(noise: pd.DataFrame | None) -> str:
    intricate = "depends on the variables in more ways than these rows reveal"
    if noise is not None and _is_slight(noise):
        return f"{intricate}: results at equal or nearly equal designs show little or no noise"
    if noise is None or noise["share"].max() < 1 - _SLIGHT_NOISE:
        return f"is noise, or {intricate}"
    return "includes outputs that are nearly all noise"


def _is_slight(noise: pd.DataFrame) -> bool:
    """Tell whether the noise is slight even at the upper end of its interval."""
    noisy = noise[noise["sd"] > 0]
    return bool((noisy["share"] * (noisy["high"] / noisy["sd"]) ** 2 <= _SLIGHT_NOISE).all())


def on_replicates(noise: pd.DataFrame) -> Iterator[Verdict]:
    """Designs that are only nearly equal, as a search leaves them, are not called repeats."""
    count, noisy = noise["designs"].iloc[0], noise[noise["sd"] > 0]
    if noise["exact"].all():
        subject, where = "Replicates", f"{counted(count, 'design')} run more than once"
        agreement = "Every output came out the same each time"
    else:
        subject, where = "Nearly equal designs", f"{counted(count, 'set')} of nearly equal designs"
        agreement = "No output differed by more than the small moves can explain"
    if noisy.empty:
        yield Verdict("replicates", "note", f"{subject} agree", f"{agreement}, at {where}.")
        return
    sizes = (
        f"{plain(row.output, 60)} {number(row.sd, 2)} ({percent(row.share)} of its variation)"
        for row in noisy.sort_values("share", ascending=False).itertuples()
    )
    yield Verdict(
        "replicates",
        "note",
        f"{subject} show {'little noise' if _is_slight(noise) else 'noise'}",
        f"Standard deviation of a result, from {where}: {listed(sizes, 3)}.",
    )


def on_outliers(outliers: pd.DataFrame) -> Iterator[Verdict]:
    ids, first = outliers["id"].unique(), outliers.iloc[0]
    them = "it" if len(ids) == 1 else "them"
    yield Verdict(
        "outliers",
        "warning",
        f"{counted(len(ids), 'row')} {'lies' if len(ids) == 1 else 'lie'} far from all the others",
        f"{'Rows' if len(ids) > 1 else 'Row'} {listed(map(str, ids))}, in "
        f"{listed(outliers['column'].unique(), 4)}. In row {first['id']}, "
        f"{plain(first['column'], 60)} is {number(first['value'], 4)}, where the others run from "
        f"{number(first['low'], 4)} to {number(first['high'], 4)}.",
        f"Check {them} for other units, a slip of typing or a failed run. The other findings leave "
        f"{them} out.",
    )


def on_importance(structure: Structure) -> Iterator[Verdict]:
    """Name the leading variables of the first few outputs. An uncertain one has to be large."""
    table = structure.importance
    named = table[table["share"] >= np.where(table["low"] > 0, 0.02, 0.1)]
    sentences = []
    for output, rows in list(named.groupby("output", sort=False))[:3]:
        shares = (
            f"{plain(row.variable, 60)} "
            f"({percent(row.share)}{', uncertain' if row.low <= 0 else ''})"
            for row in rows.nlargest(4, "share").itertuples()
        )
        sentences.append(f"{plain(output, 60)}: {listed(shares)}.")
    if sentences:
        yield Verdict(
            "importance",
            "note",
            "The variables that matter most",
            f"Share of the variation in {' In '.join(sentences)}",
        )


def on_surrogate(calibration: pd.DataFrame) -> Iterator[Verdict]:
    table = calibration.set_index("output")
    overconfident = table.loc[table["overconfident"], "coverage"].sort_values()
    poor = table.index[~table["beyond_chance"]]
    if len(overconfident):
        if (overconfident < NOMINAL).any():  # the others were only widened along with these
            overconfident = overconfident[overconfident < NOMINAL]
        factor = table["widening"].max()
        detail = f"Its {NOMINAL:.0%} intervals held too few of the results left out: "
        detail += f"{_shares(overconfident)}."
        if factor > 1:
            detail += f" The intervals given are therefore up to {factor:.1f} times as wide."
        is_accurate = factor > 1 and (table.loc[overconfident.index, "r2"] >= _ACCURATE).all()
        advice = "Simulate a design before relying on it."
        if is_accurate:
            headline = "The surrogate is accurate, but overconfident"
            yield Verdict("calibration", "note", headline, detail, advice)
        else:
            advice += " Look for jumps or noise in the simulator, such as from remeshing."
            headline = "The surrogate is overconfident"
            yield Verdict("calibration", "warning", headline, detail, advice)
    if len(poor):
        yield Verdict(
            "prediction",
            "warning",
            f"The surrogate cannot yet predict {listed(poor, 2)}",
            "Its predictions for results left out are weak, or could be chance.",
            "Simulated results stand, but do not rely on predictions until there are more trials.",
        )
    elif not len(overconfident):
        well = table["r2"].min() >= WELL
        yield Verdict(
            "prediction",
            "good" if well else "note",
            f"The surrogate predicts {'well' if well else 'only roughly'}",
            f"On results left out it explains {_span(table['r2'])} of the variation, and its "
            f"{NOMINAL:.0%} intervals hold {_span(table['coverage'])} of them.",
            "This vouches for designs like those tried, and not for far-off ones.",
        )


def _shares(shares: pd.Series) -> str:
    return listed((f"{name} ({percent(share)})" for name, share in shares.items()), 4)


def _span(shares: pd.Series) -> str:
    if shares.min() < 0.995 <= shares.max():
        return f"{percent(shares.min())} or more"
    return " to ".join(dict.fromkeys([percent(shares.min()), percent(shares.max())]))


def on_levels(pairs: pd.DataFrame, agreement: pd.DataFrame) -> Iterator[Verdict]:
    for level, rows in agreement.groupby("level", sort=False):
        name, varying = f"“{plain(level, 40)}”", rows[rows["correlation"].notna()]
        used, ignored = (varying["output"][varying["followed"] == flag] for flag in (True, False))
        if not len(used):
            yield Verdict(
                "levels",
                "warning",
                f"The level {name} tells the search nothing",
                "The last level's results are explained better without it, so it is not being run.",
                "Check that it solves the same problem, with the same meaning for each variable.",
            )
            continue
        trials = pairs[pairs["level"] == level].groupby("id")["misjudged"].any()
        detail = f"The surrogate learns {listed(used)} from it, with a correction."
        if len(ignored):
            detail += f" It does without it for {listed(ignored)}."
        if trials.any():
            detail += (
                f" Uncorrected, it would misjudge whether {trials.sum()} of the last level's "
                f"{counted(len(trials), 'design')} keep their limits."
            )
        yield Verdict("levels", "good", f"The level {name} guides the search", detail)
