"""The negative log-likelihood (NLL) of a view under each of several kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.blur.periodic import Periodic, gradient, power
from torchpatch.estimation.blur.pyramid import TYPICAL_GRADIENT, View

# The noise is at least this share of a sharp gradient's variance, to cover the kernel's error.
LEAST_NOISE = 1e-3
FLAT = 1e-5  # A place whose gradients have less variance than this counts as flat.


def negative_log_likelihood(view: View, kernels: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return twice the negative log-likelihood of each pixel under each kernel, and its weight.

    The view is whitened as if it were a picture of white gradients, blurred and noisy. The right
    kernel leaves gradients that are mostly small, so each gets the variance of its neighbours. The
    whitening's determinant keeps "no blur" from always winning. Compact kernels still have an
    advantage, so this ranks similar kernels, and cannot tell whether a picture is sharp.
    """
    height, width = view.pictures.shape[1:]
    side = max(max(kernel.shape) for kernel in kernels)
    canvas = Periodic(view.pictures, side + 4)
    spectrum = torch.fft.rfft2(canvas.extended(view.pictures))
    noise = (LEAST_NOISE + 0.1 * view.noise / TYPICAL_GRADIENT**2) * canvas.gradient_power
    maps = []
    for kernel in kernels:
        transfer = canvas.transfer(kernel)
        passed = power(transfer) + 1e-12
        whitening = transfer.conj() * (passed * (passed + noise)).rsqrt()
        gradients = gradient(canvas.picture(spectrum * whitening))[..., : height + 1, : width + 1]
        local = functional.avg_pool2d(gradients.square(), 2, 1)
        maps.append((local + FLAT).log().mean(0) + (passed + noise).log().mean())
    reach = min(side // 2, min(height, width) // 4)
    return torch.stack(maps), view.trusted((reach, reach))


def mean_nll(view: View, kernels: Sequence[Tensor]) -> Tensor:
    """Return each kernel's mean NLL, on the host. The lowest explains the view best."""
    maps, weight = negative_log_likelihood(view, kernels)
    return ((maps * weight).sum((1, 2, 3)) / weight.sum().clamp(min=1)).cpu()
