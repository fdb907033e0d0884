"""The canvas that holds all that a blurred picture sees, of which the picture is a crop."""

import math

import torch
from torch import Tensor

from torchpatch.backends.interface import Shape
from torchpatch.observation.operators.operator import Operator

# A canvas over this many times the picture, unless it is small anyway, is too much work.
MOST_CANVAS, SMALL_CANVAS = 3.0, 2**16
NARROW_MARGIN = 8  # Its margin is then one part in this many of the picture.
SEAMLESS = 1.5  # The roughness from one border to the other, over that on either side.


class Crop(Operator):
    """Cuts the picture from a canvas with a `margin` on every side. Some axes may be `periodic`."""

    positive = True

    def __init__(self, margin: Shape, periodic: tuple[bool, ...]) -> None:
        self.margin, self.periodic = margin, periodic
        self.padding = [width for width in reversed(margin) for _ in range(2)]

    @classmethod
    def reaching(cls, reach: Shape, data: Tensor) -> list["Crop"]:
        """Return the crop for a kernel of this reach, around each picture of a batch.

        For a PSF as large as the volume, the margin would be nearly all the work. Axes along which
        the data joins up are then periodic, and the others get a narrow margin with dark beyond.
        """
        space = data.shape[-len(reach) :]
        canvas = math.prod(length + 2 * width for length, width in zip(space, reach, strict=True))
        if canvas < max(MOST_CANVAS * math.prod(space), SMALL_CANVAS):
            return [cls(reach, (False,) * len(reach))] * len(data)
        narrow = [min(w, length // NARROW_MARGIN) for length, w in zip(space, reach, strict=True)]
        joins = torch.stack([_joins_up(data, axis) for axis in range(-len(reach), 0)], 1).tolist()
        return [
            cls(tuple(w * (not wraps) for w, wraps in zip(narrow, own, strict=True)), tuple(own))
            for own in joins
        ]

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        return torch.nn.functional.pad(picture, [-width for width in self.padding])

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return torch.nn.functional.pad(data, self.padding)


def _joins_up(data: Tensor, axis: int) -> Tensor:
    if data.shape[axis] < 8:
        return data.new_zeros(len(data), dtype=torch.bool)
    around_seam = data.detach().roll(4, axis).narrow(axis, 0, 8).movedim(axis, 0)
    # On the root, a dark border opposite a lit one is a jump, as it is to photon noise.
    around_seam = around_seam.abs().sqrt()
    # Blurred data is smooth, so third differences show a jump even on a steep slope.
    roughness = around_seam.diff(3, 0).abs().flatten(2).norm(dim=2)
    # Three of them span the seam. A jump can cancel in one.
    return roughness[1:4].amax(0) <= SEAMLESS * roughness[0].maximum(roughness[4])
