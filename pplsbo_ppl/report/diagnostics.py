"""What `Study.diagnostics` returns: tables, their figures, and the verdicts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pplsbo_ppl.errors import Unavailable, suggest
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.variables import Discrete, Integer, Real
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.wording import Verdict
from pplsbo_ppl.store.trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_FROM = {"trend": "scores", "deciding": "by_case", "residuals": "fit"}
# The figures whose outputs are those of one simulation, and not of a design
_OF_SIMULATIONS = (
    *("explained", "dimensions", "importance", "scores", "trend", "noise"),
    *("leave_one_out", "calibration", "levels", "agreement"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """`diagnostics[name]` is a DataFrame, and `diagnostics.plot(name)` its figure."""

    verdicts: tuple[Verdict, ...]  # warnings first
    latent_dim: int  # how many directions predict the outputs; 0 when none was found
    tables: Mapping[str, pd.DataFrame]
    missing: Mapping[str, str]  # why each of the other tables could not be computed
    _data: Observations  # the results that the models were judged by
    _trial: Trial | None  # the best or the front's knee, or else the nearest to feasible
    _needless: Mapping[str, str]  # why each of the tables that have nothing to say is absent
    _units: Mapping[str, str]
    _designs: Observations  # the same as `_data`, unless there are cases or uncertain inputs
    _baseline: Trial | None  # if it is declared, and has a result or an estimate

    def __getitem__(self, name: str) -> pd.DataFrame:
        if reason := self.missing.get(name) or self._needless.get(name):
            raise Unavailable(reason)
        if name not in self.tables:
            known = [*self.tables, *self.missing]
            raise ValueError(f"There is no diagnostic {name!r}. {suggest(name, known)}")
        return self.tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def plot(self, name: str, outputs: str | Sequence[str] | None = None) -> Figure:
        """Return a new figure. Of many outputs six are drawn, unless `outputs` names them."""
        from pplsbo_ppl.report.plots import catalogue, style  # loads Matplotlib

        table = self[_DRAWN_FROM.get(name, name)]
        data = self._data if name in _OF_SIMULATIONS else self._designs
        known = self._ranked([] if "draws" in name else table.get("output", []), data)
        chosen = [outputs] if isinstance(outputs, str) else list(outputs or ())
        for output in chosen if known else ():
            if output not in known:
                raise ValueError(f"{name!r} has no output {output!r}. {suggest(output, known)}")
        limits = zip(*data.goals.unsigned_limits, strict=True)
        scene = style.Scene(
            tables=self.tables,
            outputs=chosen or known[: style.MOST_OUTPUTS],
            limits=dict(zip(data.quantity_names, limits, strict=True)),
            units=self._units,
            latent_dim=self.latent_dim,
            best=self._trial.id if self._trial and self._trial.feasible else None,
            chosen=bool(chosen),
            feasible=data.unsigned_values[data.feasible, : data.goals.count],
            logarithmic=_logarithmic(data) if name == "curves" else (),
        )
        return catalogue.draw(name, scene)

    def _ranked(self, outputs: Iterable[str], data: Observations) -> list[str]:
        """Put the objective first, and then the outputs whose limits are tightest."""
        names, present = data.quantity_names, dict.fromkeys(outputs)
        tight = self.tables["margins"]["output"] if "margins" in self.tables else ()
        return [
            name
            for name in dict.fromkeys([*names[: data.goals.count], *tight, *names, *present])
            if name in present
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.verdicts))

    def _repr_html_(self) -> str:
        return render("diagnostics.html", diagnostics=self)


def _logarithmic(data: Observations) -> list[str]:
    def is_log(variable: object) -> bool:
        if isinstance(variable, Discrete):  # its spacing may have decided
            return variable.count > 1 and variable._scale[0]
        return isinstance(variable, Real | Integer) and variable.log

    return [name for name, variable in data.region.variables.items() if is_log(variable)]
