"""Alternating minimisation: a sharp picture under the L0 gradient prior, then its kernel."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpatch.backends.devices import move
from torchpatch.estimation.blur.kernels import cleaned, squared_radii
from torchpatch.estimation.blur.periodic import Periodic, gradient, gradient_adjoint, power
from torchpatch.estimation.blur.pyramid import View

# Half-quadratic splitting multiplies its coupling by this factor until it reaches this limit.
COUPLING_GROWTH, MOST_COUPLING = 3.0, 10.0
# These weigh the penalties on the kernel's norm and on its gradient, relative to the edges' energy.
RIDGE, SMOOTHNESS = 0.05, 0.05
NOISE_SMOOTHNESS = 500.0  # The smoothness weight grows by this multiple of the noise variance.
NOISE_COST = 3.0  # An edge costs this many noise variances more, so that noise makes no edges.
FIT_STEPS = 25
LONGEST_KERNEL = 0.4  # A kernel spans at most this share of the view's shorter side.


def refine_kernel(
    view: View, kernel: Tensor, costs: Sequence[float], compactness: float = 0.0
) -> Tensor:
    """Run one iteration for each cost of an edge. `compactness` penalises weights far out.

    Each iteration waits for the device once, since its kernel sets the size of the next one's.
    """
    height, width = view.pictures.shape[1:]
    longest = int(LONGEST_KERNEL * min(height, width))
    canvas = Periodic(view.pictures, max(kernel.shape) + 4)
    blurred = rfft2(canvas.extended(view.pictures)) * canvas.transfer(kernel)
    penalty = RIDGE + (SMOOTHNESS + NOISE_SMOOTHNESS * view.noise) * canvas.gradient_power
    for cost in costs:
        transfer = canvas.transfer(kernel)
        data = canvas.picture(blurred)  # Beyond the border, the last estimate stands in for data.
        data[:, :height, :width] = view.pictures
        edges, sharp = l0_deconvolution(canvas, data, transfer, cost + NOISE_COST * view.noise)
        blurred = sharp * transfer
        trusted = view.trusted((kernel.shape[0] // 2, kernel.shape[1] // 2))
        used = torch.zeros_like(edges)
        used[..., :height, :width] = edges[..., :height, :width] * trusted
        energy = used.square().sum()
        source, target = rfft2(used), rfft2(gradient(data)) - transfer * rfft2(edges - used)
        gram = power(source).sum((0, 1)) + energy * penalty
        cross, start = (source.conj() * target).sum((0, 1)), move(kernel, gram.device)
        fitted = fit_kernel(canvas, gram, cross, start, compactness).where(energy > 0, 0).cpu()
        if fitted.max() > 0:
            kernel = cleaned(fitted, longest)
    return kernel


def l0_deconvolution(
    canvas: Periodic, data: Tensor, transfer: Tensor, cost: float, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """Deconvolve under the L0 gradient prior. Return the kept gradients, and the spectrum.

    This minimises the squared error plus `cost` for each edge pixel, by half-quadratic splitting
    (Xu, Zheng and Jia, CVPR 2013). With `shared`, the pictures are channels with the same edges.
    """
    information, passed = transfer.conj() * rfft2(data), power(transfer)
    picture, coupling = data, 2 * cost
    while True:
        gradients = gradient(picture)
        steepness = gradients[0].square().addcmul_(gradients[1], gradients[1])
        gradients *= (steepness.mean(0) if shared else steepness).gt_(cost / coupling)
        spectrum = rfft2(gradient_adjoint(gradients).mul_(coupling)).add_(information)
        spectrum *= (passed + coupling * canvas.gradient_power).reciprocal_()
        coupling *= COUPLING_GROWTH
        if coupling >= MOST_COUPLING:
            return gradients, spectrum
        picture = canvas.picture(spectrum)


def fit_kernel(
    canvas: Periodic,
    gram: Tensor,
    cross: Tensor,
    start: Tensor,
    compactness: float,
    steps: int = FIT_STEPS,
) -> Tensor:
    """Fit a non-negative kernel by least squares, given its normal equations as spectra."""
    height, width = start.shape
    lags = canvas.around_zero(gram, (2 * height - 1, 2 * width - 1))
    small = Periodic(lags, 0)
    response = small.transfer(lags).real
    right_side, radii = canvas.around_zero(cross, start.shape), squared_radii(start)
    right_side = right_side - compactness * right_side.max() * radii / ((start * radii).sum() + 1)
    step = 1 / response.abs().max().minimum(gram.max())
    response, right_side = response * step, right_side * step

    def descend(kernel: Tensor) -> Tensor:
        product = irfft2(response * rfft2(kernel, small.size), small.size)[:height, :width]
        return kernel - product + right_side

    return nonnegative_descent(descend, start, steps)


def nonnegative_descent(descend: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    """Minimise over non-negative values by accelerated projected gradient steps (FISTA).

    `descend` takes one plain gradient step, and returns a new tensor.
    """
    solution = ahead = start
    for index in range(steps):
        previous, solution = solution, descend(ahead).clamp_(min=0)
        ahead = solution.lerp(previous, -index / (index + 3))
    return solution
