"""Finding groups of similar patches."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpatch.backends.interface import Backend, Shape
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
        if references is None:
            references = patches.grid(self.stride)
        window, members = self._window(guide), self.group_size(guide)
        return backend.match(guide, references, patches.size, window, members)

    def group_size(self, guide: Tensor) -> int:
        """Return the number of members, which a small window limits."""
        return min(self.members, math.prod(self._window(guide)))

    def _window(self, guide: Tensor) -> Shape:
        wanted = per_axis(self.window, guide.ndim - 1, "window")
        return tuple(map(min, wanted, self.patches(guide).counts))
