"""A raw file's samples, and what a reader must know to make sense of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchpatch.io.formats.tiff.tags import Tags
from torchpatch.io.picture import Picture, Pixels

_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
_X_TRANS_PERIOD = 6
# Bands of rows are worked on one at a time, to spare memory. Every pattern's period divides this.
_BAND = 240
_FEWEST_MASKED = 1000  # So many samples give a variance to about 5%.

Box = tuple[int, int, int, int]  # Top, left, bottom and right.


def bands(height: int) -> Iterator[slice]:
    """Yield the rows of a picture, a band at a time."""
    return (slice(top, min(top + _BAND, height)) for top in range(0, height, _BAND))


def tiled(cells: Pixels, rows: slice, width: int) -> Pixels:
    """Return these rows of a pattern that repeats from the top left."""
    return cells[np.arange(rows.start, rows.stop) % len(cells)][
        :, np.arange(width) % cells.shape[1]
    ]


@dataclass(frozen=True)
class BlackLevels:
    """DNG's model of black: a repeating `(rows, columns, samples)` pattern, and deltas.

    Attributes:
        pattern: It starts at the top left of the active area.
        of_rows: A delta for each row of that area.
        of_columns: Likewise for each column.
    """

    pattern: Pixels
    of_rows: Pixels
    of_columns: Pixels

    @cached_property
    def highest(self) -> float:
        """The level that DNG's readers scale by."""
        return float(self.pattern.max() + self.of_rows.max() + self.of_columns.max())

    def shortfall(self, rows: slice) -> Pixels:
        """Return how far each sample's black is under the highest, in these rows."""
        deltas = self.of_rows[rows, None, None] + self.of_columns[:, None]
        return self.highest - tiled(self.pattern, rows, len(self.of_columns)) - deltas


@dataclass(frozen=True)
class Sensor:
    """A raw file's content. Its pictures are in counts, with one black level for all samples.

    Attributes:
        stored: The `(H, W, samples)` counts, with the masked border, in the sensor's rows.
        area: The active area.
        masked: The areas that get no light, or may be thought to.
        colours: A letter for each of the camera's colours. A grey sensor has none.
        cells: The colour filter array's square, as indices into `colours`, from the active
            area's top left. None if each pixel has all colours.
        blacks: Each sample's black level.
        white: The level at which samples clip.
        balance: The as-shot multiplier of each colour. The least is one.
        to_srgb: `(3, colours)`, from balanced colours to linear sRGB.
        orientation: As in EXIF.
        aspect: A pixel's width over its height.
        tags: What a DNG says of the photograph as a whole, in its first directory.
        raw_tags: What it says of the samples, apart from their layout and levels.
    """

    stored: Pixels
    area: Box
    masked: tuple[Box, ...]
    colours: str
    cells: Pixels | None
    blacks: BlackLevels
    white: int
    balance: Pixels
    to_srgb: Pixels
    orientation: int
    aspect: float
    tags: Tags
    raw_tags: Tags

    @staticmethod
    def of(picture: Picture) -> "Sensor | None":
        """Return the sensor behind a picture of counts, or behind a measure of one."""
        return picture.native.get("sensor")

    @property
    def black(self) -> float:
        """The black level of `levelled`."""
        return self.blacks.highest

    @property
    def span(self) -> float:
        """The counts from black to white."""
        return self.white - self.black

    @property
    def counts(self) -> Pixels:
        """The active area, as it is stored."""
        top, left, bottom, right = self.area
        return self.stored[top:bottom, left:right]

    @property
    def pattern(self) -> str | None:
        """The colour filters' letters, by rows."""
        return None if self.cells is None else self._letters(self.cells)

    @property
    def is_bayer(self) -> bool:
        """Whether the filters are two diagonal greens, a red and a blue."""
        return self.pattern in _BAYER

    @property
    def is_x_trans(self) -> bool:
        """Whether the filters are Fujifilm's square of 36."""
        return self.cells is not None and len(self.cells) == _X_TRANS_PERIOD

    @property
    def filters(self) -> str:
        """What to call the colour filter array."""
        return "X-Trans" if self.is_x_trans else self.pattern or "none"

    def _letters(self, cells: Pixels) -> str:
        return "".join(self.colours[index] for index in cells.ravel())

    def upright(self, values: Pixels) -> Pixels:
        """Turn `(H, W, samples)` values from the sensor's rows to the way that they are shown."""
        return Picture(values, orientation=self.orientation).upright().pixels

    def upright_pattern(self) -> str | None:
        """Return the letters of the mosaic once it is upright."""
        if self.cells is None:
            return None
        period = len(self.cells)
        height, width = (period + length % period for length in self.counts.shape[:2])
        turned = self.upright(tiled(self.cells, slice(0, height), width)[..., None])
        return self._letters(turned[:period, :period])

    def levelled(self) -> Pixels:
        """Return the active area in floats, with one black level, and clipped samples at white."""
        result = np.empty(self.counts.shape, np.float32)
        for rows in bands(len(result)):
            result[rows] = np.minimum(self.counts[rows] + self.blacks.shortfall(rows), self.white)
        return result

    def masked_variance(self) -> float | None:
        """Return the read noise's variance, if the border shows nothing else."""
        step = 1 if self.cells is None else len(self.cells)
        boxes = [self.stored[t:b, left:r].astype(np.float32) for t, left, b, r in self.masked]
        # Differences within a row and a colour are free of banding and of the black pattern.
        steps = [(box[:, step:] - box[:, :-step]).ravel() for box in boxes]
        if sum(map(len, steps)) < _FEWEST_MASKED:
            return None
        squares = np.concatenate(steps) ** 2
        variance = float(squares[squares <= 4 * np.quantile(squares, 0.99)].mean()) / 2
        values = np.concatenate([box.ravel() for box in boxes])
        # Some borders are lit, filled with a constant, or clipped at zero.
        is_dark = (np.median(values) - self.black) ** 2 < variance
        return variance if is_dark and np.quantile(values, 0.02) > 0 else None
