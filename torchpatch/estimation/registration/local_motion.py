"""What a homography leaves of a frame's motion: parallax, a rolling shutter, things that sway."""

import torch
from torch import Tensor

from torchpatch.estimation.registration.optical_flow import (
    EVIDENCE,
    LEAST_SIDE,
    acceptance,
    optical_flow,
)
from torchpatch.estimation.registration.warping import subsample
from torchpatch.ops.filters import box_mean, dilate
from torchpatch.ops.resampling import downsample, upsample

CELL = 2  # The flow is found at half size, in windows that are made of cells of this side.
QUIET = 0.3  # This quantile of the difference's local power stands for noise.
# The misfit that remains within this reach counts against a flow with this weight.
REACH, OCCLUSION = 2, 10.0


def local_motion(template: Tensor, frame: Tensor, valid: Tensor) -> Tensor | None:
    """Return the `(2, H, W)` x and y by which a grey frame is off the template, or else None."""
    first, second = downsample(torch.stack([template, template.lerp(frame, valid)])).split(1)
    if min(first.shape[2:]) < LEAST_SIDE:
        return None
    box, covered = (EVIDENCE[2],) * 2, downsample(valid)
    power = box_mean((first - second).square(), box)[0].where(covered > 0.99, torch.nan)
    noise = subsample(power).nanquantile(QUIET).nan_to_num() / 2 + 1e-8
    # The template may be a mean. Then the frame has more than half of the difference's noise, by
    # as much as its neighbouring pixels differ more.
    rougher = subsample(box_mean(second.diff().square() - first.diff().square(), box)).median()
    found = optical_flow(first, second, (noise + rougher / 4).clamp(noise, 2 * noise), CELL)
    # Where even the better fit is poor, something was occluded, and no flow can show it.
    left = OCCLUSION * (dilate(box_mean(found.moved, box), REACH) - 2 * noise)
    flow = (found.flow * dilate(acceptance(found, noise.maximum(left)), REACH))[0]
    if flow.is_cpu and not flow.any():  # A GPU would wait for the test.
        return None
    return 2 * upsample(flow.flip(0), template.shape[1:])
