"""One pass of the group filter over opponent channels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.averages import average, offsets_from_centre
from torchpatch.aggregation.groups import GroupPosteriors
from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.interface import Backend, Groups, Shape, Weighting
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.methods.progressive.thinning import LEAST_MEMBERS, Thinned
from torchpatch.ops.block_matching import Search
from torchpatch.ops.filters import box_mean
from torchpatch.solvers.colour import BUNDLE, by_bundle


class Trace(NamedTuple):
    """A solution, with the signs of its error.

    Attributes:
        last: The estimate, with the last pass's own variance.
        noise_variance: The noise level that this variance refers to.
        halfway: The estimate halfway through the passes.
    """

    last: Restoration
    noise_variance: Tensor
    halfway: Tensor

    def frame(self, index: int) -> "Trace":
        """Return one frame's part of a trace of `Frames`, which has one noise level for each."""
        last = map_pictures(self.last, lambda picture: picture[:, index])
        return Trace(last, self.noise_variance[index].reshape(()), self.halfway[:, index])


@dataclass(frozen=True)
class Tapered(Aggregation):
    """An average that favours sure estimates, and the centres of patches."""

    taper: Tensor | float
    trust: Tensor | float

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        size = posteriors.patches.size
        offsets = offsets_from_centre(posteriors.patches, [(extent - 1) / 2 for extent in size])
        radius = offsets.to(posteriors.data.dtype).square().sum(0) * (4 / max(size) ** 2)
        taper = self.taper
        if isinstance(taper, Tensor) and taper.ndim:  # One for each frame.
            taper = taper.reshape(-1, 1)
        return average(posteriors, Weighting((-taper * radius).exp(), self.trust), variance)


@dataclass(frozen=True)
class GroupFilter:
    """A pass's groups, matched once on a pilot.

    Attributes:
        step: The pass.
        search: Its search, for this data.
        guide: The channels that were matched.
        corners: The groups.
        backend: The hot loops.
    """

    step: Pass
    search: Search
    guide: Tensor
    corners: Tensor
    backend: Backend

    @classmethod
    def matched(
        cls,
        step: Pass,
        pilot: Tensor,
        backend: Backend,
        phase: int,
        wanted: Tensor | None = None,
        framed: bool = False,
        flat: Tensor | None = None,
    ) -> "GroupFilter":
        """Form groups around a grid of references that `phase` shifts.

        With a map of `wanted` pixels, references that hold none are left out. If `framed`, the
        first axis of space holds separate pictures. `flat` places get fewer references.
        """
        ndim = pilot.ndim - 1 - framed
        search = step.search(ndim, len(pilot))
        search = search.within_frames(ndim) if framed else search
        guide = pilot.detach()[: 1 if step.across == "members" else BUNDLE]
        patches = search.patches(guide)
        # On the host, where the search is planned without waiting for the device.
        references = replace(patches, device=torch.device("cpu")).grid(search.stride, phase)
        if flat is not None and search.group_size(guide) >= LEAST_MEMBERS:
            thinned = Thinned(references, patches, flat)
            corners = thinned.completed(search.match(guide, backend, thinned.references))
            return cls(step, search, guide, corners, backend)
        if wanted is not None:
            references = references.to(guide.device)
            holds = box_mean(wanted.to(guide.dtype), patches.size, centred=False) > 0
            needed = holds.take(patches.corners(references))
            references = references if needed.all() else references.flatten(0, -2)[needed]
        return cls(step, search, guide, search.match(guide, backend, references), backend)

    @property
    def size(self) -> Shape:
        """A patch's extent."""
        return self.search.patches(self.guide).size

    def __call__(
        self,
        data: Tensor,
        pilot: Tensor,
        noise: "PassNoise",
        aggregation: Aggregation,
        pilot_mean: Tensor | float = 0.0,
        variance: bool = False,
    ) -> Restoration:
        """Filter across members channel by channel, or across the pixels of a few channels."""
        apart, size = self.step.across == "members", self.size

        def match(references: Tensor) -> Tensor:
            return self.search.match(self.guide, self.backend, references)

        def solve(bundle: slice) -> Restoration:
            own = data[bundle]
            level, correlation = noise.variance, None
            if apart and noise.by_channel is not None:
                level = level * noise.by_channel[bundle.start]
            elif not apart and noise.correlation is not None:
                correlation = patch_correlation(noise.correlation[bundle, bundle], size)
            model = own if pilot is data else pilot[bundle]
            groups = Groups(
                own, model, self.corners, size, level, self.step.across, pilot_mean, correlation
            )
            return aggregation(GroupPosteriors(groups, self.backend, match), variance)

        return by_bundle(len(data), solve, 1 if apart else BUNDLE)


@dataclass(frozen=True)
class PassNoise:
    """The noise that a pass assumes.

    Attributes:
        variance: 0-d, or that of the patch that starts at each pixel.
        by_channel: A factor for each channel, where channels are filtered apart.
        correlation: `(channels, channels, *lags)`, where they are filtered across pixels.
    """

    variance: Tensor
    by_channel: Tensor | None = None
    correlation: Tensor | None = None


def patch_correlation(correlation: Tensor, size: Shape) -> Tensor:
    """Return the `(pixels, pixels)` correlation within a patch. It is zero beyond the lags."""
    padded = torch.nn.functional.pad(correlation, [n for n in reversed(size) for _ in range(2)])
    axes = [torch.arange(n, device=correlation.device) for n in (len(correlation), *size)]
    channel, *places = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
    lags = [p - p[:, None] + n // 2 for p, n in zip(places, padded.shape[2:], strict=True)]
    matrix = padded[(channel[:, None], channel, *lags)]
    return (matrix + matrix.T) / 2
