"""What all the figures share: colours, panels, scales, and text that is never read as markup."""

import io
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from pplsbo_ppl.report.wording import plain

INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
BLUE, PALE, ORANGE, RED = "#1f6fb2", "#5b9bd1", "#d9820b", "#c0392b"
SERIES = (BLUE, ORANGE, "#12866f", "#a24a9e", "#56b4e9", "#6b5b3e")
WIDE, HALF = 10.0, 4.9  # inches
FONT_SIZE = 9
MOST_OUTPUTS = len(SERIES)
MOST_BARS = 20
BEST: dict[str, Any] = {
    "marker": "*",
    "ms": 14,
    "mfc": "#ffd23f",
    "mec": INK,
    "ls": "",
    "zorder": 5,
}


@dataclass(frozen=True, eq=False)
class Scene:
    """What a figure is drawn from."""

    tables: Mapping[str, pd.DataFrame]
    outputs: Sequence[str]  # those to draw
    limits: Mapping[str, tuple[float, float]]  # of every output; the objective is first
    units: Mapping[str, str]
    latent_dim: int
    best: int | None  # a trial's id
    chosen: bool  # whether the user named the outputs
    feasible: np.ndarray  # (any, objectives) the values of the feasible trials
    logarithmic: Collection[str]  # the variables that are searched on a log scale

    @property
    def objective(self) -> str:
        return next(iter(self.limits))

    @property
    def objectives(self) -> int:
        return self.feasible.shape[1]

    def label(self, name: str, most: int = 34) -> str:
        return plain(name, most) + (f" ({self.units[name]})" if name in self.units else "")

    def by_output(self, name: str) -> list[tuple[str, pd.DataFrame]]:
        table = self.tables[name]
        return [(output, table[table["output"] == output]) for output in self.outputs]


class Plot(Figure):
    """A figure that shows itself in a notebook, even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=96, facecolor="white")
        return image.getvalue()


def panels(
    count: int, height: float, width: float = WIDE, **shared: Any
) -> tuple[Plot, list[Axes]]:
    """Return a figure of `count` panels, three abreast at most, with `height` inches for
    each row."""
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure = _figure(width, height * down)
    grid = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    _dress(grid[:count], ticks=5)
    return figure, grid[:count]


def matrix(down: int, across: int, height: float, width: float) -> tuple[Plot, np.ndarray]:
    """Small panels, which share their scales along each row and each column."""
    figure = _figure(width, height * down + 0.7)
    grid = figure.subplots(down, across, squeeze=False, sharex="col", sharey="row")
    _dress(grid.flat, ticks=3)
    return figure, grid


def _figure(width: float, height: float) -> Plot:
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06, wspace=0.04)
    return Plot((width, height), facecolor="white", layout=layout)


def _dress(grid: Iterable[Axes], ticks: int) -> None:
    for axes in grid:
        axes.set(facecolor="none", axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(GREY)
        axes.grid(False)
        axes.set_title("", y=1)  # a fixed place spares measuring every tick again for it
        axes.tick_params(color=GREY, labelcolor=INK, labelsize=FONT_SIZE, length=2.5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(
                ticker.ScalarFormatter(useOffset=False, useMathText=False, usetex=False)
            )


def width_for(count: int) -> float:
    return HALF if count == 1 else WIDE


def finish(figure: Figure) -> Figure:
    """Keep a name such as "cost in $ (2024 $)" from being typeset as mathematics."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False, color=INK, fontsize=FONT_SIZE)
    return figure


def title(axes: Axes, name: str, remark: str = "") -> None:
    axes.set_title(plain(name, 34), loc="left", fontweight="bold", y=1)
    if remark:
        axes.text(0.02, 0.99, remark, transform=axes.transAxes, va="top")


def legend(figure: Figure, entries: Mapping[str, Any], across: int = 5) -> None:
    labels = [plain(label, 30) for label in entries]
    place: Any = "outside lower center"
    figure.legend(
        entries.values(), labels, loc=place, ncols=across, frameon=False, handlelength=1.4
    )


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def percentages(axis: Axis) -> None:
    axis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%".replace("-", "−"))


def bars(
    axes: Axes, names: Sequence[str], values: Any, interval: Any = None, colours: Any = BLUE
) -> None:
    """Named bars from the top down. `interval` has the columns low and high."""
    places = np.arange(len(names))
    axes.barh(places, values, 0.66, color=colours)
    if interval is not None:
        axes.hlines(places, interval["low"], interval["high"], color=INK, lw=1)
    axes.set_yticks(places, [plain(name, 24) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.grid(True, axis="x", color=FAINT, lw=0.6)


def bars_height(count: int) -> float:
    return 0.85 + 0.19 * max(count, 3)


def tame_range(values: Any, keep: Any = ()) -> tuple[float, float]:
    """Return the range of `keep` and of all but the wildest `values`.

    One penalty of 1e30 would otherwise flatten everything else.
    """
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 1
    low, high = np.quantile(values, [0.1, 0.9], method="nearest").tolist()
    reach = 30 * (high - low) or np.inf
    top = max(high + reach, 100 * high if low > 0 else high)  # a log scale has room for more
    shown = np.append(values[(low - reach <= values) & (values <= top)], keep)
    return float(np.nanmin(shown)), float(np.nanmax(shown))


def wants_log(low: float, high: float) -> bool:
    return low > 0 and high > 30 * low


def off_scale(shown: pd.Series) -> str:
    return "" if shown.all() else f"{(~shown).sum()} off the scale"


def fit_scale(axes: Axes, which: str, values: Any, keep: Any = ()) -> tuple[float, float]:
    """Make the axes named in `which` logarithmic if that suits the tame range, and return it."""
    low, high = tame_range(values, keep)
    for name in which if wants_log(low, high) else "":
        log_scale(axes, name, low, high)
    return low, high


def log_scale(axes: Axes, which: str, low: float, high: float) -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers for a range from `low` to `high`."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    if high > 10 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 3)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
