"""Improving a kernel: guess the sharp edges through it, and fit it to those edges, in turns."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpatch.estimation.blur.periodic import Periodic, gradient, gradient_adjoint, power
from torchpatch.estimation.blur.shapes import cleaned, squared_radii
from torchpatch.estimation.blur.views import View

TIGHTENING, TIGHTEST = 3.0, 10.0  # The coupling between the picture and its kept slopes.
RIDGE, SMOOTHNESS = 0.05, 0.05  # Penalties on the kernel, over the edges' energy.
NOISE_SMOOTHNESS = 500.0  # What the second gains, over the noise variance.
NOISE_COST = 3.0  # The least cost of an edge over the noise variance: else noise becomes edges.
FIT_STEPS = 25
LONGEST = 0.4  # Of the view's shorter side.


def improved(view: View, kernel: Tensor, costs: Sequence[float], caution: float = 0.0) -> Tensor:
    """Take one turn for each cost of an edge. `caution` draws the light to the centre."""
    height, width = view.pictures.shape[1:]
    longest = int(LONGEST * min(height, width))
    canvas = Periodic(view.pictures, max(kernel.shape) + 4)
    blurred = rfft2(canvas.extended(view.pictures)) * canvas.transfer(kernel)
    penalty = RIDGE + (SMOOTHNESS + NOISE_SMOOTHNESS * view.noise) * canvas.roughness
    for cost in costs:
        transfer = canvas.transfer(kernel)
        data = canvas.picture(blurred)  # Beyond the border, the last guess stands in for data.
        data[:, :height, :width] = view.pictures
        edges, sharp = few_edges(canvas, data, transfer, cost + NOISE_COST * view.noise)
        blurred = sharp * transfer
        trusted = view.trusted((kernel.shape[0] // 2, kernel.shape[1] // 2))
        used = torch.zeros_like(edges)
        used[..., :height, :width] = edges[..., :height, :width] * trusted
        energy = used.square().sum()
        if not energy > 0:
            continue
        source, target = rfft2(used), rfft2(gradient(data)) - transfer * rfft2(edges - used)
        gram = power(source).sum((0, 1)) + energy * penalty
        fitted = _fit(canvas, gram, (source.conj() * target).sum((0, 1)), kernel, caution)
        if fitted.max() > 0:
            kernel = cleaned(fitted, longest)
    return kernel


def few_edges(
    canvas: Periodic, data: Tensor, transfer: Tensor, cost: float, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the slopes and the spectrum of a picture with few edges that explains the data.

    This minimises the squared error plus `cost` for each edge pixel, by half-quadratic splitting
    (Xu, Zheng and Jia, CVPR 2013). With `shared`, the pictures are channels with the same edges.
    """
    information, passed = transfer.conj() * rfft2(data), power(transfer)
    picture, coupling = data, 2 * cost
    while True:
        slopes = gradient(picture)
        steepness = slopes[0].square().addcmul_(slopes[1], slopes[1])
        slopes *= (steepness.mean(0) if shared else steepness).gt_(cost / coupling)
        spectrum = rfft2(gradient_adjoint(slopes).mul_(coupling)).add_(information)
        spectrum *= (passed + coupling * canvas.roughness).reciprocal_()
        coupling *= TIGHTENING
        if coupling >= TIGHTEST:
            return slopes, spectrum
        picture = canvas.picture(spectrum)


def _fit(canvas: Periodic, gram: Tensor, cross: Tensor, start: Tensor, caution: float) -> Tensor:
    """Approach the least-squares weights that are not negative, by accelerated projected steps."""
    height, width = start.shape
    lags = canvas.around_zero(gram, (2 * height - 1, 2 * width - 1))
    small = Periodic(lags, 0)
    response = small.transfer(lags).real
    pull, radii = canvas.around_zero(cross, start.shape), squared_radii(start)
    pull = pull - caution * pull.max() * radii / ((start * radii).sum() + 1)
    step = 1 / response.abs().max().minimum(gram.max())
    response, pull = response * step, pull * step
    kernel = ahead = start
    for index in range(FIT_STEPS):
        pushed = irfft2(response * rfft2(ahead, small.size), small.size)[:height, :width]
        previous, kernel = kernel, (ahead - pushed + pull).clamp_(min=0)
        ahead = kernel.lerp(previous, -index / (index + 3))
    return kernel
