"""Denoising many channels, such as diffusion directions or spectral bands, which have a low rank.

The picture's own principal components take the place of opponent colours. Those above the noise go
through the usual passes, and the others are dropped, except at pixels where they stand out.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.engine.batch import Correlation, ProblemBatch
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.methods.progressive.denoising import Denoising
from torchpatch.methods.progressive.descent import Descent, State
from torchpatch.methods.progressive.schedule import Options, Schedule, Trace
from torchpatch.models.principal_components import PrincipalComponents
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.colour import mix_channels
from torchpatch.reporting import steps

TAIL = 10.0  # Noise alone stands out at under `exp(-TAIL)` of the pixels.


def has_low_rank(problem: ProblemBatch) -> bool:
    """Return whether there are many channels, with independent noise and more pixels than that."""
    many = MANY_CHANNELS <= problem.channels < problem.data.shape[2:].numel()
    return many and not isinstance(problem.structure, Correlation)


@dataclass(frozen=True)
class LowRank(Schedule):
    """Another schedule's passes, in the strong principal components."""

    inner: Denoising

    def run(self, problem: ProblemBatch, options: Options) -> Trace:
        """See `Schedule.run`. Entries with as many strong components are filtered together."""
        found = PrincipalComponents.of(problem.data, problem.typical_noise())
        groups = list(places_by_key(found.ranks).values())
        traces = [
            self._run(picked(problem, own), found.strong(own), options) for own in steps(groups)
        ]
        last = in_order([trace.last for trace in traces], groups)
        halfway = in_order([Restoration(trace.halfway) for trace in traces], groups).image
        return Trace(last, problem.channel_noise(), halfway)

    def _run(
        self, problem: ProblemBatch, components: PrincipalComponents, options: Options
    ) -> Trace:
        noise, strong = problem.channel_noise(), components.project(problem.data)
        descent, start = Descent(strong, noise, problem.backend), State(strong, strong)
        table = self.inner.constants_for(problem, options)
        trace = descent.run(self.inner.passes, table, start, options)
        weak, rank = problem.data - components.rebuild(strong), strong.shape[1]
        kept = _standing_out(weak, noise, problem.channels - rank)
        image = components.rebuild(trace.last.image).addcmul(weak, kept)
        if trace.last.variance is None:
            return Trace(Restoration(image), noise, image)
        spread = mix_channels(components.axes.mT.square(), trace.last.variance)
        # Each component's direction is itself a mean of noisy pixels.
        spread = spread + noise * (kept + rank / strong.shape[2:].numel())
        halfway = components.rebuild(trace.halfway).addcmul(weak, kept)
        return Trace(Restoration(image, spread), noise, halfway)


def _standing_out(weak: Tensor, noise: Tensor, count: int) -> Tensor:
    """Return the share of the `count` weak components to keep at each pixel.

    A small lesion or a point source may have a spectrum too rare to make a component of its own.
    """
    # Laurent and Massart's bound on the tail of a chi-squared variable.
    limit = noise * (count + 2 * math.sqrt(count * TAIL) + 2 * TAIL)
    return 1 - (limit / weak.square().sum(1, keepdim=True).maximum(limit)).square()
