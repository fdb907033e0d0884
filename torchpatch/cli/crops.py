"""The crops of a preview: those that `--crop` names, or a flat, a detailed and a dark one."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchpatch.io.picture import Picture, Pixels

Crop = tuple[slice, slice]

SIDE = 256
CELL = 16  # Crops are compared by the means of such cells, in which noise has mostly averaged out.
BURNT = (0.02, 0.98)  # Outside these shades, noise is clipped and there is nothing to judge.


def named(given: Sequence[tuple[int, ...]], shape: Sequence[int]) -> dict[str, Crop]:
    """Return the boxes of `X,Y` or `X,Y,WIDTH,HEIGHT`, as far as they lie in the picture."""
    crops = {}
    for number, (left, top, *size) in enumerate(given, 1):
        if top >= shape[0] or left >= shape[1]:
            raise ValueError(
                f"--crop {left},{top} lies outside the picture, which is {shape[1]} pixels wide "
                f"and {shape[0]} high"
            )
        width, height = size or (SIDE, SIDE)
        rows, columns = (
            slice(top, min(top + height, shape[0])),
            slice(left, min(left + width, shape[1])),
        )
        crops[f"Crop {number}"] = rows, columns
    return crops


def picked(shades: Pixels, step: int, shape: Sequence[int]) -> dict[str, Crop]:
    """Choose in a picture of this shape, by the `shades` from 0 to 1 of every `step`-th pixel."""
    if shape[0] * shape[1] <= 3 * SIDE**2:
        return {"The whole picture": (slice(0, shape[0]), slice(0, shape[1]))}
    cell = [min(CELL // step, length) for length in shades.shape]
    rows, columns = (length // side for length, side in zip(shades.shape, cell, strict=True))
    cells = shades[: rows * cell[0], : columns * cell[1]].reshape(rows, cell[0], columns, cell[1])
    means = cells.mean((1, 3))
    window = min(SIDE // CELL, rows), min(SIDE // CELL, columns)

    def in_crops(values: Pixels) -> Pixels:
        return np.asarray(sliding_window_view(values, window).mean((2, 3)))

    # The root lets many fine edges count for more than a single strong one.
    edges = sum(np.abs(np.diff(means, axis=a, prepend=means.take([0], a))) for a in (0, 1))
    detail, burnt = in_crops(np.sqrt(edges)), in_crops((means < BURNT[0]) | (means > BURNT[1]))
    taken, crops = np.zeros(means.shape), {}
    for name, cost in {"Detailed": -detail, "Dark": in_crops(means), "Flat": detail}.items():
        total = cost + burnt + 2 * in_crops(taken)
        row, column = map(int, np.unravel_index(total.argmin(), total.shape))
        taken[row : row + window[0], column : column + window[1]] = 1
        top, left = row * CELL, column * CELL
        crops[name] = slice(top, min(top + SIDE, shape[0])), slice(left, min(left + SIDE, shape[1]))
    return {name: crops[name] for name in ("Flat", "Detailed", "Dark")}


def undoing(orientation: int) -> int:
    """Return the EXIF orientation that turns a picture back."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def upright_shape(shape: Sequence[int], orientation: int) -> tuple[int, int]:
    """Return the rows and columns of a picture once it is turned."""
    return (shape[1], shape[0]) if orientation > 4 else (shape[0], shape[1])


def turned(box: Crop, shape: Sequence[int], orientation: int) -> Crop:
    """Return where a box of a picture of this shape lies once the picture is turned."""
    inside = [np.zeros(length, bool) for length in shape[:2]]
    for flags, span in zip(inside, box, strict=True):
        flags[span] = True
    lines = inside[0][:, None, None], inside[1][None, :, None]
    down, across = (Picture(line, orientation=orientation).upright().pixels for line in lines)
    rows, columns = map(np.flatnonzero, (across, down) if orientation > 4 else (down, across))
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
