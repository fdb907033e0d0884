"""Different noise models for the pictures of a batch."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.model import Noise, variance_at


class PerPicture(Noise):
    """One of `models` for each picture."""

    def __init__(self, models: Sequence[Noise]) -> None:
        self.models = tuple(models)
        self.sigma = torch.tensor([float(model.sigma) for model in models], device="cpu")

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`."""
        if len(self.models) != layout.batch_shape[0]:
            raise ValueError(f"got {len(self.models)} noise models for data of {layout.shape}")
        return type(self)([model.arranged(layout) for model in self.models])

    def for_picture(self, index: int) -> Noise:
        """See `Noise.for_picture`."""
        return self.models[index].for_picture(0)

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`. `signal` is the whole batch."""
        pairs = zip(self.models, signal, strict=True)
        return torch.stack([variance_at(m, picture).expand_as(picture) for m, picture in pairs])

    def doubt(self) -> float:
        """See `Noise.doubt`."""
        return max(model.doubt() for model in self.models)

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"in the first of {len(self.models)} pictures, {self.models[0].describe()}"

    def __repr__(self) -> str:
        return f"{len(self.models)} pictures, the first {self.models[0]!r}"
