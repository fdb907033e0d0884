"""Block matching: finding groups of similar patches in `(batch, channels, *space)` pictures."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchpatch.backends.interface import Backend, References, Shape
from torchpatch.ops.patches import Extent, Patches, per_axis


@dataclass(frozen=True)
class Search:
    """How groups are formed. Each extent is one integer, or one for each axis.

    Attributes:
        size: A patch's extent.
        members: Patches in a group, the reference included.
        stride: The distance between references.
        window: Candidates along each axis.
    """

    size: Extent
    members: int
    stride: Extent
    window: Extent

    def patches(self, pictures: Tensor) -> Patches:
        """Return an entry's patches. On a short axis they shrink to leave some to choose from."""
        return _patches(
            per_axis(self.size, pictures.ndim - 2, "patch_size"),
            pictures.shape[1:],
            pictures.device,
        )

    def references(self, guide: Tensor, phase: int = 0) -> References:
        """Return a grid of references that cover every pixel. A `phase` shifts it."""
        patches = self.patches(guide)
        return References(patches.grid(self.stride, phase), patches.spacing(self.stride))

    def match(
        self, guide: Tensor, backend: Backend, references: References | None = None
    ) -> Tensor:
        """Return `(groups, members)` corners of the patches nearest to each reference."""
        size, window = self.patches(guide).size, self._window(guide)
        references = references or self.references(guide)
        return backend.match(guide, references, size, window, self.group_size(guide))

    def group_size(self, guide: Tensor) -> int:
        """Return the number of members, which a small window limits."""
        return min(self.members, math.prod(self._window(guide)))

    def _window(self, guide: Tensor) -> Shape:
        wanted = per_axis(self.window, guide.ndim - 2, "window")
        return tuple(map(min, wanted, self.patches(guide).counts))


@lru_cache(256)
def _patches(wanted: Shape, shape: Shape, device: torch.device) -> Patches:
    room = [(length + 1) // 2 if length > 3 else length for length in shape[1:]]
    return Patches(tuple(shape), tuple(map(min, wanted, room)), device)
