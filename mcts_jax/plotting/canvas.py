"""Figures that need no window, and leave pyplot's state alone."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_FRAMES_A_SECOND = 3
_DOTS_AN_INCH = 72


class Picture(Figure):
    def __init__(self, width: float, height: float, title: str = "") -> None:
        super().__init__(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(self)
        if title:
            self.suptitle(literal(title))

    def _repr_png_(self) -> bytes:
        """Notebooks call this, and so show the figure even if pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class Animation:
    """A notebook shows it with buttons to play it and to step through it."""

    def __init__(
        self, draw: Callable[[Axes, Any], None], frames: Sequence[Any], inches: tuple[float, float]
    ) -> None:
        self._draw, self._frames, self._inches = draw, frames, inches

    def save(self, path: str | Path) -> None:
        """Writes a GIF."""
        self._animation().save(path, writer=PillowWriter(fps=_FRAMES_A_SECOND))

    def _repr_html_(self) -> str:
        return self._animation().to_jshtml(fps=_FRAMES_A_SECOND, default_mode="once")

    def _animation(self) -> FuncAnimation:
        figure = Picture(*self._inches)
        figure.set_dpi(_DOTS_AN_INCH)
        axes = figure.subplots()

        def redraw(frame: Any) -> list[Any]:
            axes.clear()
            self._draw(axes, frame)
            return []

        redraw(self._frames[0])
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the picture would shift with its title
        return FuncAnimation(figure, redraw, frames=self._frames, cache_frame_data=False)


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
