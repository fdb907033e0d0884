"""One pass of the group filter over a batch in opponent channels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.groups import aggregate_groups
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Backend, Groups, Shape
from torchpatch.engine.settings import SearchSettings
from torchpatch.estimation.registration.tracking import Tracks
from torchpatch.methods.progressive.adaptive_stride import LEAST_MEMBERS, match_adaptively
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.ops.block_matching import Search
from torchpatch.ops.colour import BUNDLE, bundles
from torchpatch.ops.filters import box_mean
from torchpatch.ops.following import Following, apart, side_by_side
from torchpatch.ops.patches import per_axis


class PassNoise(NamedTuple):
    """The noise that a pass assumes.

    Attributes:
        variance: One for each entry, or that of the patch that starts at each pixel.
        by_channel: `(batch, channels, 1, ...)` factors, where channels are filtered apart.
        correlation: `(batch, channels, channels, *lags)`, where they are filtered across pixels.
    """

    variance: Tensor
    by_channel: Tensor | None = None
    correlation: Tensor | None = None


@dataclass(frozen=True)
class GroupFilter:
    """A pass's groups, from block matching on a pilot.

    Attributes:
        step: The pass.
        search: Its search, for this data.
        guide: The channels that were matched.
        backend: The hot loops.
        corners: The groups.
        active: Which of them count, or None for all.
        bundle: The most channels that one Gaussian spans.
    """

    step: Pass
    search: Search
    guide: Tensor
    backend: Backend
    corners: Tensor
    active: Tensor | None
    bundle: int = BUNDLE

    @classmethod
    def matched(
        cls,
        step: Pass,
        changes: SearchSettings,
        pilot: Tensor,
        backend: Backend,
        phase: int,
        wanted: Tensor | None = None,
        flat: Tensor | None = None,
    ) -> "GroupFilter":
        """Form groups around a grid of references that `phase` shifts.

        With a map of `wanted` pixels, references that hold none are left out. `flat` places get
        fewer references.
        """
        search = changes.over(step.search(pilot.ndim - 2, pilot.shape[1]))
        guide = pilot.detach()[:, : 1 if step.across == "members" else BUNDLE]
        if flat is not None and search.group_size(guide) >= LEAST_MEMBERS:
            return cls(
                step, search, guide, backend, *match_adaptively(search, guide, backend, phase, flat)
            )
        references = search.references(guide, phase)
        if wanted is not None:
            patches = search.patches(guide)
            holds = box_mean(wanted.to(guide.dtype), patches.size, centred=False).flatten(1)
            needed = holds[:, patches.corners(references.coordinates)] > 0
            references = references._replace(active=needed.flatten())
        corners = search.match(guide, backend, references)
        return cls(step, search, guide, backend, corners, references.active)

    @property
    def size(self) -> Shape:
        """A patch's extent."""
        return self.search.patches(self.guide).size

    def __call__(
        self,
        data: Tensor,
        pilot: Tensor,
        noise: PassNoise,
        aggregation: Aggregation,
        pilot_mean: Tensor | float = 0.0,
        variance: bool = False,
    ) -> Restoration:
        """Filter across members channel by channel, or across the pixels of a few channels."""
        across, size, results = self.step.across, self.size, []
        match = partial(self.search.match, self.guide, self.backend)
        for bundle in bundles(data.shape[1], 1 if across == "members" else self.bundle):
            own, level, correlation = data[:, bundle], noise.variance, None
            if across == "members" and noise.by_channel is not None:
                level = level * noise.by_channel[:, bundle]
            elif across == "pixels" and noise.correlation is not None:
                correlation = patch_correlation(noise.correlation[:, bundle, bundle], size)
            model = own if pilot is data else pilot[:, bundle]
            groups = Groups(
                own, model, self.corners, size, level, across, pilot_mean, correlation, self.active
            )
            results.append(aggregate_groups(groups, aggregation, self.backend, match, variance))
        return concatenate(results, 1)


@dataclass(frozen=True)
class FilterInTime:
    """A pass whose groups follow the motion. `inner` filters the frames side by side."""

    inner: GroupFilter

    @classmethod
    def matched(
        cls,
        step: Pass,
        changes: SearchSettings,
        pilot: Tensor,
        backend: Backend,
        phase: int,
        tracks: Tracks,
    ) -> "FilterInTime":
        """Form groups around the same grid of references in every frame."""
        ndim, space = pilot.ndim - 2, tuple(pilot.shape[2:])
        search = changes.over(step.search(ndim, pilot.shape[1]))
        patches = search.patches(pilot)
        grid = patches.grid(search.stride, phase)
        centres = grid.flatten(0, -2) + upload(patches.size, grid) // 2
        following = Following(patches, grid, *tracks.at(centres, space, step.frames))
        guide = side_by_side(pilot.detach()[:, : 1 if step.across == "members" else BUNDLE])
        if step.window:
            own = per_axis(search.window, ndim, "window")
            corners = following.matched(guide, backend, own, search.members)
        else:
            corners = following.along_tracks()
        search = replace(search, size=patches.size)
        return cls(GroupFilter(step, search, guide, backend, corners, None))

    @property
    def size(self) -> Shape:
        """A patch's extent."""
        return self.inner.size

    def __call__(
        self,
        data: Tensor,
        pilot: Tensor,
        noise: PassNoise,
        aggregation: Aggregation,
        pilot_mean: Tensor | float = 0.0,
        variance: bool = False,
    ) -> Restoration:
        """See `GroupFilter`. All frames have the same constants, and each its own noise."""
        wide = side_by_side(data)
        model = wide if pilot is data else side_by_side(pilot)
        noise = noise._replace(variance=side_by_side(noise.variance.expand_as(data[:, :1])))
        result = self.inner(wide, model, noise, aggregation, pilot_mean, variance)
        return map_pictures(result, partial(apart, count=len(data)))


def patch_correlation(correlation: Tensor, size: Shape) -> Tensor:
    """Return the `(batch, pixels, pixels)` correlation within a patch: zero beyond the lags."""
    padded = torch.nn.functional.pad(correlation, [n for n in reversed(size) for _ in range(2)])
    axes = [torch.arange(n, device=correlation.device) for n in (correlation.shape[1], *size)]
    channel, *places = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
    lags = [p - p[:, None] + n // 2 for p, n in zip(places, padded.shape[3:], strict=True)]
    matrix = padded.movedim(0, -1)[(channel[:, None], channel, *lags)].movedim(-1, 0)
    return (matrix + matrix.mT) / 2
