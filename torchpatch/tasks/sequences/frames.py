"""A burst's frames, read on demand and in common units."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpatch.observation.layout import float_type
from torchpatch.ops.sampling import sample_mosaic


class Frames:
    """Keeps no frame, so that memory does not depend on their number.

    Args:
        read: Returns a frame by its index, as `(channels, H, W)`.
        names: What messages call each frame.
        reference: The frame whose level and contrast become zero and one.
    """

    def __init__(self, read: Callable[[int], Tensor], names: Sequence[str], reference: int) -> None:
        self.read, self.names = read, names
        first = read(reference).detach()
        self.dtype, self.space = first.dtype, tuple(first.shape[1:])
        values = self.sample(first).to(float_type(first.dtype, first.device))
        spread, self.centre = torch.std_mean(values, (1, 2), correction=0, keepdim=True)
        self.scale = float(spread.mean()) or 1.0

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:
        return self.in_common_units(self.read(index))

    def in_common_units(self, picture: Tensor) -> Tensor:
        """Return a picture as float32, with about zero as its level and one as its contrast."""
        return ((picture.to(self.centre.dtype) - self.centre) / self.scale).float()

    def in_data_units(self, picture: Tensor) -> Tensor:
        """Undo the change of units."""
        return picture.to(self.centre.dtype) * self.scale + self.centre

    def sample(self, picture: Tensor) -> Tensor:
        """Return a mosaic of pieces of a large picture, or all of a small one."""
        return sample_mosaic(picture, self.space)


def grey(picture: Tensor) -> Tensor:
    """Return the mean of the channels, on which motion and blur are measured."""
    return picture.detach().mean(0, keepdim=True)
