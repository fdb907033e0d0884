"""The kernel of a blurred picture, from a sharp picture of the same scene."""

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import upload
from torchpatch.estimation.blur.alternation import nonnegative_descent
from torchpatch.estimation.blur.kernels import component_sums
from torchpatch.estimation.registration.warping import gradients
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample

REGION = 384  # The kernel is fitted on a region of this side.
RADII = (8, 16, 32, 64)
SEARCH_ROUNDS, ROUNDS = 40, 150  # The search for the support stops before it fits the noise.
FAINT = 0.05  # Weights under this share of the kernel's peak are outside its support.
SPECKS = 5.0  # So are weights under this multiple of the mean at its border, which is only noise.
STRAY = 0.03  # So is a connected component with less than this share of the sum.


def kernel_between(sharp: Tensor, blurred: Tensor, weight: Tensor) -> Tensor:
    """Return, on the host, the kernel of sum one that turns one grey picture into the other."""
    box = _richest(sharp, weight)
    edges, target, weight = (
        gradients(sharp)[box],
        gradients(blurred)[box],
        binomial_filter(weight)[box] ** 4,
    )
    largest = max(min(weight.shape[1:]) // 5, 1)
    for radius in sorted({min(radius, largest) for radius in RADII}):
        support = edges.new_ones(2 * radius + 1, 2 * radius + 1)
        kernel = _fit(edges, target, weight, support, SEARCH_ROUNDS).cpu()
        if kernel[2:-2, 2:-2].sum() > 0.97 * kernel.sum():
            break
    kernel = _fit(edges, target, weight, upload(_support(kernel), edges), ROUNDS).cpu()
    if not kernel.sum() > 0:
        return kernel.new_ones(1, 1)
    used = int((kernel.nonzero() - radius).abs().max())
    kernel = kernel[radius - used : radius + used + 1, radius - used : radius + used + 1]
    return kernel / kernel.sum()


def _richest(sharp: Tensor, weight: Tensor) -> tuple[slice, ...]:
    """Return the region with the most edges."""
    step = REGION // 8
    edges = downsample(gradients(sharp).norm(dim=0, keepdim=True) * weight, step)
    scores = functional.avg_pool2d(edges, [min(8, n) for n in edges.shape[1:]], 1)
    top, left = (step * n for n in divmod(int(scores.argmax()), scores.shape[2]))
    return slice(None), slice(top, top + REGION), slice(left, left + REGION)


def _fit(edges: Tensor, target: Tensor, weight: Tensor, support: Tensor, rounds: int) -> Tensor:
    """Solve the non-negative least squares on `support`, by accelerated projected gradients."""
    side, space = len(support), edges.shape[1:]
    radius, spectrum = side // 2, torch.fft.rfft2(edges)
    # In a circular convolution with the kernel in the corner, only these pixels do not wrap.
    weight = weight.roll((radius, radius), (1, 2))
    weight[:, : side - 1], weight[:, :, : side - 1] = 0, 0
    target = target.roll((radius, radius), (1, 2))

    def gradient(kernel: Tensor, wanted: Tensor | float) -> Tensor:
        misfit = torch.fft.irfft2(spectrum * torch.fft.rfft2(kernel, space), space) - wanted
        back = (torch.fft.rfft2(weight * misfit) * spectrum.conj()).sum(0)
        return torch.fft.irfft2(back, space)[:side, :side] * support

    # Power iteration finds the largest eigenvalue, which limits the step.
    pattern = functional.pad(support.new_ones(1, 1), [radius] * 4) + support / side
    for _ in range(12):
        pattern = gradient(pattern / (pattern.norm() + 1e-20), 0.0)
    rate = 0.8 / (pattern.norm() + 1e-20)
    start = torch.zeros_like(support)
    return nonnegative_descent(lambda at: at - rate * gradient(at, target), start, rounds)


def _support(kernel: Tensor) -> Tensor:
    """Return where a kernel is more than the specks that noise leaves."""
    values = binomial_filter(kernel[None], 1)[0].numpy()
    border = (values.sum() - values[1:-1, 1:-1].sum()) / (4 * len(values) - 4)
    least = min(max(FAINT * values.max(), SPECKS * border), 4 * FAINT * values.max())
    return torch.from_numpy(component_sums(values, least, diagonal=False) > STRAY * values.sum())
