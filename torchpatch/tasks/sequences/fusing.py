"""The steps from a burst's frames to one restored picture."""

import logging
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Task
from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.noise.captures import noise_beside
from torchpatch.estimation.noise.named import report
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Clipped
from torchpatch.observation.noise.uneven import uneven
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.frames import Frames
from torchpatch.tasks.sequences.long_exposures import long_exposure, with_hidden_blur
from torchpatch.tasks.sequences.merging import Merged, merge
from torchpatch.tasks.sequences.roles import Roles, assign, matching, name_weak_frames

COMPARED, MERGED, KERNEL_FOUND = 0.2, 0.5, 0.6  # Of the progress bar.
# A misfit within these multiples of the usual variance is noise. Real noise varies with the light.
WHITE_MARGIN, MARGIN = 1.3, 3.0
LEAST_VARIANCE = 1e-9  # Of the noisiest frame's: it stands for none.

log = logging.getLogger("torchpatch")


@dataclass(frozen=True)
class Fusing:
    """A burst, and how to restore it.

    Attributes:
        frames: The burst.
        method: Restores the mean.
        noises: None of the frames' noise models, the reference's, or each frame's.
        align: Whether to look for motion.
        nonnegative: As in `Observation`.
    """

    frames: Frames
    method: Restorer
    noises: Sequence[Noise]
    align: bool
    nonnegative: bool | None = None

    def run(self, reference: int, variance: bool) -> Restoration:
        """Return the `(channels, H, W)` result, in the frames' dtype."""
        frames = self.frames
        with share(0, COMPARED):
            found = self._with_given_variances(matching(frames, reference, self.align))
            with share(1, 1):
                found = with_hidden_blur(frames, found)
        roles = assign(found, frames.space, self.method._as_method().hardest == Task.ANY_OPERATOR)
        with share(COMPARED, MERGED):
            merged = merge(frames, roles.reference, roles.anchor, roles.others, self.align)
        name_weak_frames(roles, merged.agreed, frames.names)

        noise, unit = self._noise_of(merged, roles)
        if merged.resampled and roles.others:
            most = (WHITE_MARGIN if _is_white(noise) else MARGIN) * float(
                torch.as_tensor(noise.sigma).max()
            ) ** 2
            merged.lean_on_anchor(roles.anchor.variance, unit * most / frames.scale**2)
        mean, factor = frames.in_data_units(merged.mean), unit * merged.variance()
        noise = noise if (factor - 1).abs().max() < 1e-3 else uneven(noise, factor)
        seen = [
            Observation(mean, noise=noise, ndim=2, channel_axis=0, nonnegative=self.nonnegative)
        ]
        usual = statistics.median_high(one.variance for one in [roles.anchor, *roles.others])
        count = usual / merged.variance()
        del merged
        if roles.long:
            given = self.noises[roles.long.index] if len(self.noises) > 1 else None
            with share(MERGED, KERNEL_FOUND):
                seen.append(long_exposure(frames, roles.long, seen[0], given, self.align))
        with share(KERNEL_FOUND, 1):
            result = self.method.restore(*seen, variance=variance)
        maps = result.maps | {"frames": count.expand_as(mean).to(mean.dtype)} if variance else {}
        return replace(result, image=cast(result.image, frames.dtype), maps=maps)

    def _with_given_variances(self, found: list[Relation]) -> list[Relation]:
        if len(self.noises) <= 1:
            return found
        given = [(float(self.noises[one.index].sigma) * one.gain) ** 2 for one in found]
        shares = [max(v / max(given), LEAST_VARIANCE) if any(given) else 1.0 for v in given]
        return [replace(one, variance=v) for one, v in zip(found, shares, strict=True)]

    def _estimate(self, sample: Tensor) -> Noise:
        return self.method._estimate_noises(sample[None], self.frames.space)[0]

    def _noise_of(self, merged: Merged, roles: Roles) -> tuple[Noise, float]:
        """Return a model, and what turns `merged.variance()` into the mean's factor on it."""
        frames, variance, anchor = self.frames, merged.variance(), roles.anchor
        if len(self.noises) > 1:
            return self.noises[anchor.index], anchor.gain**2 / anchor.variance
        if self.noises:
            return self.noises[0], 1 / roles.reference.variance

        if merged.resampled:
            # Interpolation takes the edge off white noise, which then passes for a camera's grain.
            sample = frames.sample(frames.read(anchor.index)).detach().to(frames.centre.dtype)
            noise = self._estimate(sample)
            if _is_white(noise):
                report(noise, f"Estimated noise of {frames.names[anchor.index]}")
                noise = noise.inner[0] if isinstance(noise, Clipped) and anchor.exposure else noise
                return noise, anchor.gain**2 / anchor.variance

        mean, (difference, known) = frames.sample(merged.mean.detach()), merged.difference()
        factor = variance / variance.median()
        difference = frames.scale * known * difference / frames.sample(factor).sqrt()
        noise = noise_beside(frames.in_data_units(mean), difference, self._estimate)
        several = f"the mean of {1 + len(roles.others)} captures"
        report(
            noise, f"Estimated noise of {several if roles.others else frames.names[anchor.index]}"
        )
        return noise, 1 / float(variance.median())


def _is_white(noise: Noise) -> bool:
    return isinstance(noise.inner[0] if isinstance(noise, Clipped) else noise, White)
