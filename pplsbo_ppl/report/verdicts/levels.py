"""Verdicts on the cheaper levels of fidelity."""

from collections.abc import Iterator

import pandas as pd

from pplsbo_ppl.errors import counted
from pplsbo_ppl.report.wording import Verdict, listed, plain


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
        detail += f" It does without it for {listed(ignored)}." if len(ignored) else ""
        if trials.any():
            detail += (
                f" Uncorrected, it would misjudge whether {trials.sum()} of the last level's "
                f"{counted(len(trials), 'design')} keep their limits."
            )
        yield Verdict("levels", "good", f"The level {name} guides the search", detail)
