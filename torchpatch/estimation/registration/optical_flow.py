"""Optical flow for what a homography leaves: parallax, a rolling shutter, things that sway.

Lucas-Kanade steps run from coarse to fine on a grid of cells. A step is kept only where it
explains more than noise would, so that a rigid scene keeps the homography's precision.
"""

import torch
from torch import Tensor

from torchpatch.estimation.registration.warping import (
    gradients,
    pixel_grid,
    subsample,
    warp_smoothing,
)
from torchpatch.ops.filters import binomial_filter, dilate
from torchpatch.ops.resampling import downsample, upsample

CELL = 4  # A cell is this many pixels wide. A window is five cells wide, and tapered.
LEAST_SIDE, MOST_LEVELS = 24, 5
FULL_SIZE_UP_TO = 300_000  # The flow of a picture with more pixels is found at half its size.
ROUNDS = 3
# A window hardly moves if its squared gradient is under this share of the noise's power.
DAMPING = 0.1
OCCLUSION = 4.0  # The residual that remains near by counts against a step with this weight.
# A step fades in as the residual that it removes goes between these shares of the noise's power.
REJECTED, ACCEPTED = 0.2, 0.5


def optical_flow(template: Tensor, frame: Tensor, valid: Tensor) -> Tensor | None:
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
    if flow is None or not flow.any():
        return None
    return factor * upsample(flow, template.shape[1:], factor)


class _Level:
    """The two pictures at one level of the pyramid."""

    def __init__(self, level: Tensor) -> None:
        template, self.frame = binomial_filter(level[:2], 1).split(1)
        self.valid, self.space = (level[2:] > 0.99).to(level.dtype), level.shape[1:]
        self.pixels = pixel_grid(level)
        self.template, self.unmoved = warp_smoothing(
            torch.cat([template, self.frame]), self.pixels
        ).split(1)

    def _window(self, values: Tensor) -> Tensor:
        return binomial_filter(downsample(values * self.valid, CELL))

    def _misfit(self, seen: Tensor) -> Tensor:
        return self._window((seen - self.template).square())

    def _warp(self, flow: Tensor) -> Tensor:
        return warp_smoothing(self.frame, self.pixels + flow)

    def improve(self, start: Tensor | None) -> Tensor | None:
        """Return the flow after this level's steps. None stands for zeros, and saves a warp."""
        flow = first = torch.zeros_like(self.pixels) if start is None else start
        seen = self.unmoved if start is None else self._warp(start)
        still, before = self._misfit(self.unmoved), self._misfit(seen)
        noise = subsample(before).median() + 1e-8
        for _ in range(ROUNDS):
            flow = self._step(flow, seen, DAMPING * noise)
            seen = self._warp(flow)
        after = self._misfit(seen)
        # Where even the better fit is poor, something was occluded, and no flow can show it.
        power = after.maximum(noise).maximum(OCCLUSION * (dilate(after, 2) - noise))
        stepped = self._acceptance((before - after) / power)
        moved = self._acceptance((still - after.minimum(before)) / power)
        flow = first.lerp(flow, stepped) * moved
        return None if flow.is_cpu and not flow.any() else flow  # A GPU would wait for the test.

    def _acceptance(self, gain: Tensor) -> Tensor:
        share = ((gain - REJECTED) / (ACCEPTED - REJECTED)).clamp(0, 1)
        return upsample(dilate(share), self.space, CELL)

    def _step(self, flow: Tensor, seen: Tensor, damping: Tensor) -> Tensor:
        """Solve for each window's whole shift, which also smooths the flow."""
        gradient = gradients((self.template + seen) / 2)
        gap = self.template - seen + (gradient * flow).sum(0, keepdim=True)
        products = [gradient.square(), gradient[:1] * gradient[1:], gradient * gap]
        xx, yy, xy, x, y = self._window(torch.cat(products))
        usual = binomial_filter(downsample(flow, CELL))
        damping = damping + 1e-3 * (xx + yy)
        xx, yy = xx + damping, yy + damping
        x, y = x + damping * usual[0], y + damping * usual[1]
        solved = torch.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)
        return upsample(usual + (solved - usual).clamp(-2, 2), self.space, CELL)
