"""Rows of panels at fixed places. Matplotlib's own layout would take longer than the drawing."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D, Bbox, TransformedBbox


class Page:
    """A figure that grows downwards. All lengths are in inches."""

    def __init__(self, width: float, left: float) -> None:
        self.figure = Figure(layout="none")  # type: ignore[arg-type]
        self.width, self.left, self.height = width, left, 0.0
        self._boxes: list[tuple[Axes, Bbox]] = []
        self._from_top = Affine2D()

    def panel_width(self, columns: int, gap: float, right: float) -> float:
        return (self.width - self.left - right - gap * (columns - 1)) / columns

    def heading(self, text: str, x: float, **options: object) -> None:
        transform = self._from_top + self.figure.transFigure
        self.figure.text(x, -self.height - 0.1, text, options, va="top", transform=transform)
        self.height += 0.3

    def row(
        self, count: int, width: float, height: float, *, gap: float = 0, above: float, below: float
    ) -> list[Axes]:
        bottom = -(self.height + above + height)
        self.height += above + height + below
        row = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(count)]
        for place, axes in enumerate(row):
            left = self.left + place * (width + gap)
            self._boxes.append((axes, Bbox.from_bounds(left, bottom, width, height)))
        return row

    def finish(self) -> Figure:
        self.figure.set_size_inches(self.width, self.height)
        self._from_top.scale(1 / self.width, 1 / self.height).translate(0, 1)
        for axes, box in self._boxes:
            axes.set_position(TransformedBbox(box, self._from_top).frozen())
        return self.figure
