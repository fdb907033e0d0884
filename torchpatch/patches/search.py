"""Finding groups of similar patches."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpatch.backends.interface import Backend
from torchpatch.patches.geometry import Extent, Patches, per_axis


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

    def within_frames(self, ndim: int) -> "Search":
        """Return this search for `(frames, *space)`, where no patch or window leaves its frame."""
        named = {"patch_size": self.size, "stride": self.stride, "window": self.window}
        size, stride, window = ((1, *per_axis(value, ndim, name)) for name, value in named.items())
        return Search(size, self.members, stride, window)

    def patches(self, picture: Tensor) -> Patches:
        """Return the patches to use. On a short axis they shrink to leave some to choose from."""
        wanted = per_axis(self.size, picture.ndim - 1, "patch_size")
        room = [(length + 1) // 2 if length > 3 else length for length in picture.shape[1:]]
        return Patches.of(picture, tuple(map(min, wanted, room)))

    def match(self, guide: Tensor, backend: Backend, references: Tensor | None = None) -> Tensor:
        """Return `(groups, members)` corners of the patches nearest to each reference."""
        patches = self.patches(guide)
        window = tuple(map(min, per_axis(self.window, guide.ndim - 1, "window"), patches.counts))
        if references is None:
            references = patches.grid(self.stride)
        members = min(self.members, math.prod(window))
        return backend.match(guide, references, patches.size, window, members)
