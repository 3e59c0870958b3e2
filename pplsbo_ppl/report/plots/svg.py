"""A figure as SVG to go inside a page, with its labels as real text.

Matplotlib draws letters as outlines unless a process-wide setting says otherwise. Real text can be
searched and copied, is a tenth of the size, and shows in scripts that Matplotlib has no font for.
"""

import io
import math
import unicodedata
from typing import Any

from markupsafe import Markup
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

_POINTS = 72  # to the inch
_ANCHORS = {"left": ("start", 0), "center": ("middle", 0.5), "right": ("end", 1)}


class _Renderer(RendererSVG):
    def open_group(self, s: str, gid: str | None = None) -> None:
        """Groups are left out, since their ids would repeat from one figure to the next."""

    def close_group(self, s: str) -> None:
        pass

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        """Return an estimate, as the browser picks the font."""
        size = prop.get_size_in_points()
        return size * sum(map(_width, s)), size, 0.22 * size

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        anchor, share = _ANCHORS[mtext.get_horizontalalignment() if mtext else "left"]
        along = share * self.get_text_width_height_descent(s, prop, ismath)[0]
        x, y = x + along * math.cos(math.radians(angle)), y - along * math.sin(math.radians(angle))
        look = {
            "transform": f"translate({x:.1f} {y:.1f}) rotate({-angle:g})",
            "text-anchor": anchor,
            "font-size": f"{prop.get_size_in_points():g}",
            "font-weight": str(prop.get_weight()),
            "fill": to_hex(gc.get_rgb()),
        }
        self.writer.element("text", s, attrib=look)


class _Canvas(FigureCanvasBase):
    """Lets the layout measure text as the renderer will."""

    def __init__(self, figure: Figure, renderer: _Renderer) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> _Renderer:
        return self._renderer


def inline_svg(figure: Figure) -> Markup:
    """Render the figure, which is of no further use afterwards."""
    stream = io.StringIO()
    width, height = figure.get_size_inches() * _POINTS
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    renderer = _Renderer(width, height, stream, metadata=no_metadata)
    _Canvas(figure, renderer)
    figure.set_dpi(_POINTS)
    figure.draw(renderer)
    renderer.finalize()
    head, _, rest = stream.getvalue().partition("<style")  # that sheet would apply to the page
    return Markup(head[head.index("<svg") :] + rest.partition("</style>")[2])


def _width(character: str) -> float:
    if unicodedata.east_asian_width(character) in "WF" or character in "MWmw%@…":
        return 1.0
    if character in " .,:;'|!iljtf()":
        return 0.33
    return 0.7 if character.isupper() else 0.6
