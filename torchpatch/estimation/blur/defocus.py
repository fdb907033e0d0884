"""Defocus. A disc has one number to fit, so it is far more exact than a free kernel."""

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import add_at, upload
from torchpatch.estimation.blur.alternation import LONGEST_KERNEL
from torchpatch.estimation.blur.kernels import disc, spread
from torchpatch.estimation.blur.likelihood import mean_nll
from torchpatch.estimation.blur.periodic import Periodic, gradient, gradient_adjoint, power
from torchpatch.estimation.blur.pyramid import View

SMALLEST, RADIUS_STEP = 1.0, 1.1
# A fit to edges underrates the radius, so these multiples of it are tried on the spectrum.
NEARBY = np.geomspace(0.85, 3.5, 110)
# The spectrum is averaged over this many rings, of which the innermost are left out.
RINGS, FIRST_RING = 96, 4


def best_disc(view: View, free: Tensor) -> tuple[float, float]:
    """Return the likeliest disc's radius, and by how much its NLL exceeds that of `free`."""
    widest = min(3 * spread(free), LONGEST_KERNEL * min(view.pictures.shape[1:]) / 2)
    narrowest = max(SMALLEST, widest / 12)
    radii = narrowest * RADIUS_STEP ** np.arange(
        max(np.log(max(widest, SMALLEST) / narrowest) / np.log(RADIUS_STEP), 1)
    )
    scores = mean_nll(view, [free, *(disc(radius) for radius in radii)])
    return float(radii[int(scores[1:].argmin())]), float(scores[1:].min() - scores[0])


def radius_from_rings(view: View, rough: float) -> float:
    """Refine a radius on the dark rings that a disc leaves in the spectrum.

    This is Whittle's likelihood, for a scene whose spectrum is a power law, and white noise.
    """
    pictures, canvas = view.pictures, Periodic(view.pictures, 0)
    device, (height, width) = pictures.device, pictures.shape[1:]
    window = torch.outer(*(torch.hann_window(n, device=device).sqrt() for n in (height, width)))
    # The Laplacian flattens the spectrum, so that the window leaks little into the rings.
    flat = gradient_adjoint(gradient(pictures))
    seen = power(torch.fft.rfft2(flat * window / window.norm(), canvas.size)).mean(0)
    rows = torch.fft.fftfreq(canvas.size[0], device=device)[:, None]
    ring = (rows.hypot(torch.fft.rfftfreq(canvas.size[1], device=device)) * 2 * RINGS).long()

    def by_ring(spectrum: Tensor) -> Tensor:
        sums = add_at(spectrum.new_zeros(2 * RINGS), ring.flatten(), spectrum.flatten(), 0)
        return sums[FIRST_RING:RINGS]

    count = by_ring(torch.ones_like(seen))
    (kept,) = count.nonzero(as_tuple=True)
    seen, gradient_power = ((by_ring(s) / count)[kept] for s in (seen, canvas.gradient_power))
    seen = seen / gradient_power.square()
    powers = torch.linspace(0.7, 1.9, 9, device=device)[:, None, None, None]
    heights = torch.logspace(-4.5, -1, 36, device=device)[:, None, None]
    floors = seen[-len(seen) // 4 :].mean() * upload([0.5, 0.75, 1.0], seen)[:, None]
    scene = heights * gradient_power**-powers

    def misfit(radius: float) -> Tensor:
        passed = (by_ring(power(canvas.transfer(disc(radius)))) / count)[kept]
        expected = scene * passed + floors + 1e-12
        return ((expected.log() + seen / expected) * count[kept]).sum(-1).min()

    radii = [float(r) for r in rough * NEARBY if r < min(height, width) / 4] or [rough]
    return radii[int(torch.stack([misfit(radius) for radius in radii]).argmin())]
