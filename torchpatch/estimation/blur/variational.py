"""Polishing a kernel by variational Bayes (Levin, Weiss, Durand and Freeman, CVPR 2011).

The L0 prior draws every edge as a step, so the kernel takes on the scene's own softness. Here the
sharp gradients are integrated out instead, each under a Gaussian whose variance is learned.
"""

from functools import partial

import torch
from torch import Tensor
from torch.fft import rfft2

from torchpatch.backends.devices import move
from torchpatch.estimation.blur.alternation import fit_kernel
from torchpatch.estimation.blur.periodic import Periodic, gradient, power
from torchpatch.estimation.blur.pyramid import TYPICAL_GRADIENT, View
from torchpatch.ops.conjugate_gradients import improve

# Chosen on simulated shakes of train_cc0 and on six of Levin's captures.
WARMING, ITERATIONS = 2, 6  # The kernel is held during the first ones.
ROUNDS, FIT_STEPS = (
    6,
    60,
)  # Of conjugate gradients for the scene; of projected steps for the kernel.
MODEL_ERROR = 0.1  # The error of a blurred gradient, over a typical one.
SMOOTHNESS = 0.005  # The penalty on the kernel's gradient, over the scene's mean power.


def polish(view: View, kernel: Tensor) -> Tensor:
    """Return a kernel of the same shape under which the view is likelier."""
    height, width = view.pictures.shape[1:]
    canvas = Periodic(view.pictures, max(kernel.shape) + 4)
    seen = gradient(canvas.extended(view.pictures))
    trusted, known, impulse = torch.zeros_like(seen[0]).repeat(3, 1, 1, 1)
    trusted[:, :height, :width] = view.trusted((kernel.shape[0] // 2, kernel.shape[1] // 2))
    known[:, : height - 1, : width - 1] = 1 - view.clipped[:, 1:, 1:]
    impulse[:, :1, :1].fill_(1)
    # Taking gradients colours the noise, so each frequency has a weight of its own.
    colour = power(rfft2(gradient(impulse[:1])))
    weight = 1 / ((MODEL_ERROR * TYPICAL_GRADIENT) ** 2 + view.noise * colour)

    def normal(passed: Tensor, precision: Tensor, gradients: Tensor) -> Tensor:
        return canvas.picture(rfft2(gradients) * passed).addcmul_(precision, gradients)

    sharp, precision = seen, torch.full_like(seen, TYPICAL_GRADIENT**-2)
    kernel, data = move(kernel, seen.device), rfft2(seen)
    for index in range(-WARMING, ITERATIONS):
        transfer = canvas.transfer(kernel)
        passed, right = power(transfer) * weight, canvas.picture(data * (transfer.conj() * weight))
        diagonal = canvas.picture(passed)[..., :1, :1] + precision
        sharp = improve(sharp, partial(normal, passed, precision), right, ROUNDS, diagonal)
        precision, spectrum = 1 / (sharp.square() + 1 / diagonal), rfft2(sharp)
        data = rfft2(canvas.picture(spectrum * transfer).lerp(seen, known))
        if index >= 0:
            used, uncertainty = rfft2(sharp * trusted), (trusted / diagonal).sum((2, 3), True)
            gram = ((power(used) + uncertainty) * weight).sum((0, 1))
            gram = gram + SMOOTHNESS * gram.mean() * canvas.gradient_power
            cross = (weight * used.conj() * (data - transfer * (spectrum - used))).sum((0, 1))
            kernel = fit_kernel(canvas, gram, cross, kernel, 0.0, FIT_STEPS)
            kernel = kernel / kernel.sum().clamp(min=1e-12)
    return kernel.nan_to_num(0).cpu()
