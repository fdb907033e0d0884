"""Different noise models for the pictures of a batch."""

from collections import Counter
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
        count, ((words, alike),) = (
            len(self.models),
            Counter(model.describe() for model in self.models).most_common(1),
        )
        if alike == count:
            return f"{words}, in all {count} pictures"
        where = f"{alike} of" if alike > 1 else "the first of"
        span = f"{self.sigma.min():.3g} to {self.sigma.max():.3g}"
        return f"in {where} {count} pictures, {words}; sigma ranges from {span}"

    def __repr__(self) -> str:
        return f"{len(self.models)} pictures, the first {self.models[0]!r}"
