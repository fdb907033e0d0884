"""The remaining error of a result, estimated without the truth."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import move, widen
from torchpatch.engine.capture import Capture, sampled
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise, variances
from torchpatch.ops.colour import to_channels
from torchpatch.reporting import share

# The probe's strength, over the noise's. At 0.3 the estimate is a fifth too high on photographs.
PROBE = 0.08
SEED = 0x5EED_51E1  # A simulation's own noise, often from seed 0, must not be the probe.

Restore = Callable[[Sequence[Capture]], Restoration]


def with_risk(result: Restoration, captures: Sequence[Capture], restore: Restore) -> Restoration:
    """Give each picture's diagnostics the way to its `squared_error`."""
    if result.variance is None:
        return result
    means, first, found = result.variance.detach().flatten(1).mean(1), captures[0], []
    for place, one in enumerate(result.diagnostics):
        risk: Callable[[], float] = partial(float, means[place])
        # A frame of a sequence cannot be restored again without the others.
        if len(captures) == 1 and first.plain and not first.in_time and one.verdict != "unchanged":
            capture = replace(first[[place]], noises=(result.noise[place],))
            if not _takes_off(capture.noises[0]):
                sample = sampled([capture])[0]
                risk = partial(
                    stein_risk, replace(sample, data=sample.values().detach().clone()), restore
                )
        found.append(replace(one, _risk=risk))
    return replace(result, diagnostics=tuple(found))


def _takes_off(noise: Noise) -> bool:
    """Impulses and stripes are in the residual, but not in the model's variance."""
    return isinstance(noise, Layered) and noise.alters_data()


@torch.no_grad()
def stein_risk(capture: Capture, restore: Restore) -> float:
    """Return the Monte Carlo SURE of denoising one picture (Ramani, Blu and Unser, 2008)."""
    data = capture.data
    with share(1, 1):
        image = restore([capture]).image
        variance = variances(capture.noises, image).expand_as(data)
        probe = variance.sqrt().to(data.dtype) * _unit_noise(capture.noises[0], data)
        moved = restore([replace(capture, data=data + PROBE * probe)]).image
    kept = (widen(probe) * widen(moved - image)).mean() / PROBE
    return float(widen(data - image).square().mean() - variance.mean() + 2 * kept)


def _unit_noise(noise: Noise, like: Tensor) -> Tensor:
    """Draw noise of variance one, with a model's power spectrum."""
    generator, space = torch.Generator().manual_seed(SEED), like.shape[2:]
    drawn, axes = torch.randn(like.shape, generator=generator, device="cpu"), range(2, like.ndim)
    while isinstance(noise, Layered) and len(noise.inner) == 1:
        noise = noise.inner[0]
    if (octaves := noise.octaves()) is not None and len(octaves) == like.shape[1]:
        rows, columns = (torch.fft.fftfreq(n, device="cpu").abs() for n in space)
        octave = -rows[:, None].maximum(columns).clamp(min=1e-3).log2().ceil().long() - 1
        power = octaves.cpu()[:, octave.clamp(0, octaves.shape[1] - 1)]
    elif (lags := noise.correlation()) is not None:
        own = lags.detach().cpu().diagonal().movedim(-1, 0)
        power = torch.fft.fftn(own, space, tuple(range(1, own.ndim))).abs()
    else:
        return move(drawn.to(like.dtype), like.device)
    drawn = torch.fft.ifftn(
        torch.fft.fftn(drawn, dim=tuple(axes)) * power.sqrt(), dim=tuple(axes)
    ).real
    drawn = drawn if octaves is None else to_channels(drawn)
    return move((drawn / drawn.std()).to(like.dtype), like.device)
