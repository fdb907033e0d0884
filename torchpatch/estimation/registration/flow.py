"""What a homography leaves: parallax, a rolling shutter, things that sway.

Lucas and Kanade's steps run from coarse to fine on a grid of cells. A step is kept only where it
explains more than noise would, so that a rigid scene keeps the homography's precision.
"""

import torch
from torch import Tensor

from torchpatch.estimation.registration.warping import pixel_places, read_smooth, slopes, thinned
from torchpatch.ops.filters import binomial_filter, dilate
from torchpatch.ops.resampling import downsample, upsample

CELL = 4  # Pixels of a level. A window is five cells wide, and tapered.
LEAST_SIDE, MOST_LEVELS = 24, 5
FULL_SIZE_UP_TO = 300_000  # Pixels. The flow of a larger picture is found at half its size.
ROUNDS = 3
STIFFNESS = 0.1  # Times the noise's power: the squared slope under which a window hardly moves.
HIDDEN = 4.0  # How much the misfit that remains near by counts against a step.
DOUBTFUL, SURE = 0.2, 0.5  # The misfit that a step removes, over the noise's power.


def local_flow(template: Tensor, frame: Tensor, valid: Tensor) -> Tensor | None:
    """Return the `(2, H, W)` shifts at which a grey frame shows the template, or None for none."""
    factor = 1 if template.numel() <= FULL_SIZE_UP_TO else 2
    levels = [downsample(torch.cat([template, frame, valid]), factor)]
    if min(levels[0].shape[1:]) < LEAST_SIDE:
        return None
    while len(levels) < MOST_LEVELS and min(levels[-1].shape[1:]) >= 2 * LEAST_SIDE:
        levels.append(downsample(levels[-1]))
    flow = None
    for level in reversed(levels):
        start = None if flow is None else 2 * upsample(flow, level.shape[1:])
        flow = _Level(level).improve(start)
    return None if flow is None else factor * upsample(flow, template.shape[1:], factor)


class _Level:
    """The two pictures at one size."""

    def __init__(self, level: Tensor) -> None:
        template, self.frame = binomial_filter(level[:2], 1).split(1)
        self.valid, self.space = (level[2:] > 0.99).to(level.dtype), level.shape[1:]
        self.pixels = pixel_places(level)
        self.template, self.unmoved = read_smooth(
            torch.cat([template, self.frame]), self.pixels
        ).split(1)

    def _window(self, values: Tensor) -> Tensor:
        return binomial_filter(downsample(values * self.valid, CELL))

    def _misfit(self, seen: Tensor) -> Tensor:
        return self._window((seen - self.template).square())

    def _read(self, flow: Tensor) -> Tensor:
        return read_smooth(self.frame, self.pixels + flow)

    def improve(self, start: Tensor | None) -> Tensor | None:
        """Return the flow after this level's steps."""
        flow = first = torch.zeros_like(self.pixels) if start is None else start
        seen = self.unmoved if start is None else self._read(start)
        still, before = self._misfit(self.unmoved), self._misfit(seen)
        noise = thinned(before).median() + 1e-8
        for _ in range(ROUNDS):
            flow = self._step(flow, seen, STIFFNESS * noise)
            seen = self._read(flow)
        after = self._misfit(seen)
        # Where even the better fit is poor, something was hidden, and no flow can show it.
        power = after.maximum(noise).maximum(HIDDEN * (dilate(dilate(after)) - noise))
        stepped = self._believed((before - after) / power)
        moved = self._believed((still - after.minimum(before)) / power)
        flow = first.lerp(flow, stepped) * moved
        return flow if flow.any() else None

    def _believed(self, gain: Tensor) -> Tensor:
        share = ((gain - DOUBTFUL) / (SURE - DOUBTFUL)).clamp(0, 1)
        return upsample(dilate(share), self.space, CELL)

    def _step(self, flow: Tensor, seen: Tensor, stiffness: Tensor) -> Tensor:
        """Solve for each window's whole shift, which also smooths the flow."""
        slope = slopes((self.template + seen) / 2)
        gap = self.template - seen + (slope * flow).sum(0, keepdim=True)
        products = [slope.square(), slope[:1] * slope[1:], slope * gap]
        xx, yy, xy, x, y = self._window(torch.cat(products))
        usual = binomial_filter(downsample(flow, CELL))
        stiffness = stiffness + 1e-3 * (xx + yy)
        xx, yy = xx + stiffness, yy + stiffness
        x, y = x + stiffness * usual[0], y + stiffness * usual[1]
        solved = torch.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)
        return upsample(usual + (solved - usual).clamp(-2, 2), self.space, CELL)
