"""Operators that scale each pixel by its own factor."""

import torch
from torch import Tensor

from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, as_tensor
from torchpatch.observation.operators.operator import Composition, Identity, Operator


def as_flags(value: ArrayLike, name: str) -> Tensor:
    """Return a mask as booleans. Numbers may be 0 and one other value, such as 1 or 255."""
    mask = as_tensor(value, name)
    if mask.dtype == torch.bool:
        return mask
    numbers = mask.float()
    if len(between := numbers[(numbers != 0) & (numbers != numbers.max())]):
        raise ValueError(f"{name} must be True or False at each pixel, got {between[0].item():g}")
    return numbers != 0


class Mask(Operator):
    """Only the pixels where `known` is True are measured. The data elsewhere is never read.

    Examples:
        >>> Mask([True, False])(torch.tensor([3.0, 4.0])).tolist()
        [3.0, 0.0]
    """

    per_pixel = ("known",)
    diagonal = pointwise = local = positive = True

    def __init__(self, known: ArrayLike) -> None:
        self.known = as_flags(known, "the mask")

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        return picture.where(self.known.to(picture.device), picture.new_zeros(()))

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return self(data)

    def measured(self) -> Tensor:
        """See `Operator.measured`."""
        return self.known


def under_masks(operator: Operator) -> Operator:
    """Return the operator without the masks that are applied last."""
    while isinstance(operator, Composition) and isinstance(operator.outer, Mask):
        operator = operator.inner
    return Identity() if isinstance(operator, Mask) else operator


class Gain(Operator):
    """Each pixel is multiplied by its own `gain`: a flat field, or a pattern of exposures.

    Examples:
        >>> Gain([1.0, 0.5])(torch.tensor([3.0, 4.0])).tolist()
        [3.0, 2.0]
    """

    per_pixel = ("gain",)
    diagonal = pointwise = local = True

    def __init__(self, gain: ArrayLike) -> None:
        self.gain = finite(gain, "gain")
        self.positive = bool((self.gain >= 0).all())

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        real = torch.promote_types(picture.real.dtype, torch.float32)
        return picture * self.gain.to(picture.device, real)

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return self(data)
