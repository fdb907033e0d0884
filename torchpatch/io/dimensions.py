"""Which axes of a stored array are rows, columns, samples and frames, by their names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpatch.io.picture import Pixels

MOST_COLOURS = 4  # An unnamed last axis up to this length holds colours, as in `.npy`.
_NAMES = {
    "Y": r"n?y|yc|r?lat|latitude|northing|south_north|rows?|lines?|height",
    "X": r"n?x|xc|r?lon|long|longitude|easting|west_east|cols?|columns?|width",
    "Z": r"n?z|depth|slices?|planes?",
    "T": r"n?t|times?|timepoints?",
    "C": r"c|ch|channels?",
    "S": r"s|bands?|rgba?|colou?rs?|wavelengths?",
    "Q": r"frames?|theta|angles?|rotation_angle|lev|levels?",
}


class Arrangement(NamedTuple):
    """How an array's axes become those of `Picture.pixels`.

    Attributes:
        letters: One for each stored axis: a frame's letter, Y, X, or S for the samples.
    """

    letters: str

    @property
    def order(self) -> list[int]:
        """The stored axes, in the order of the pixels."""
        return sorted(range(len(self.letters)), key=lambda axis: "YXS".find(self.letters[axis]))

    @property
    def frame_axes(self) -> str:
        """The letters of the frames."""
        return "".join(letter for letter in self.letters if letter not in "YXS")

    def pixels(self, values: Pixels) -> Pixels:
        """Return stored values as `(*frames, H, W, samples)`."""
        values = values.transpose(self.order)
        values = values if "S" in self.letters else values[..., None]
        return values if "Y" in self.letters else values[None]

    def stored(self, pixels: Pixels) -> Pixels:
        """Undo `pixels`. Colours or rows that the array did not have become further axes."""
        if "Y" not in self.letters:
            return pixels[0, :, 0] if len(pixels) == 1 else pixels[..., 0]
        order = np.argsort(self.order).tolist()
        if "S" in self.letters:
            return pixels.transpose(order)
        values = pixels.transpose([*order, len(order)])
        return values if values.shape[-1] > 1 else values[..., 0]


def _letter(name: str) -> str:
    bare = re.sub(r"^(dim|axis)_|_(dim|axis|pixels?)$|_?\d+$", "", name.strip().lower())
    return next((letter for letter, known in _NAMES.items() if re.fullmatch(known, bare)), "?")


def arrangement(shape: Sequence[int], names: Sequence[str | None] = ()) -> Arrangement:
    """Read the axes' names wherever they stand. Axes without a known one go by their place."""
    if len(shape) == 1:
        return Arrangement("X")
    letters = ["?"] * len(shape)
    # The later of two like names wins: in (height, lat, lon), the height is an altitude.
    for axis in reversed(range(len(shape) if len(names) == len(shape) else 0)):
        letter = _letter(str(names[axis] or ""))
        letters[axis] = "Q" if letter != "?" and letter in letters else letter
    short = len(shape) > 2 and shape[-1] <= MOST_COLOURS
    if short and letters[-1] in "?C" and "S" not in letters:
        letters[-1] = "S"
    # A plane that is not named takes the last free axes, and then depth, as a section does.
    free = sorted(
        (axis for axis, letter in enumerate(letters) if letter not in "YX"),
        key=lambda axis: ("?ZQTCS".index(letters[axis]), -axis),
    )
    missing = [letter for letter in "YX" if letter not in letters]
    for axis, letter in zip(sorted(free[: len(missing)]), missing, strict=True):
        letters[axis] = letter
    if len(missing) == 1 and letters.index("X") < letters.index("Y"):
        letters = [{"X": "Y", "Y": "X"}.get(letter, letter) for letter in letters]
    return Arrangement("".join(letters).replace("?", "Q"))
