"""Defocus. A disc has one number to fit, so it is far more exact than a free kernel."""

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import add_at
from torchpatch.estimation.blur.edges import LONGEST
from torchpatch.estimation.blur.judging import mean_surprise
from torchpatch.estimation.blur.periodic import Periodic, power
from torchpatch.estimation.blur.shapes import disc, spread
from torchpatch.estimation.blur.views import View

SMALLEST, RADIUS_STEP = 1.0, 1.1
NEARBY = np.geomspace(0.85, 3.5, 110)  # Edges underrate a radius, so the rings look further up.
RINGS, FIRST_RING = 96, 4


def best_disc(view: View, free: Tensor) -> tuple[float, float]:
    """Return the likeliest disc's radius, and how much more surprising it is than `free`."""
    widest = min(3 * spread(free), LONGEST * min(view.pictures.shape[1:]) / 2)
    narrowest = max(SMALLEST, widest / 12)
    radii = narrowest * RADIUS_STEP ** np.arange(
        max(np.log(max(widest, SMALLEST) / narrowest) / np.log(RADIUS_STEP), 1)
    )
    scores = mean_surprise(view, [free, *(disc(radius, free) for radius in radii)])
    return float(radii[int(scores[1:].argmin())]), float(scores[1:].min() - scores[0])


def radius_from_rings(view: View, rough: float) -> float:
    """Refine a radius on the dark rings that a disc leaves in the spectrum.

    This is Whittle's likelihood, for a scene whose spectrum is a power law, and white noise.
    """
    pictures, canvas = view.pictures, Periodic(view.pictures, 0)
    device, (height, width) = pictures.device, pictures.shape[1:]
    window = torch.outer(*(torch.hann_window(n, device=device).sqrt() for n in (height, width)))
    # The Laplacian flattens the spectrum, so that the window leaks little into the rings.
    flat = 4 * pictures - sum(pictures.roll(step, axis) for step in (1, -1) for axis in (1, 2))
    seen = power(torch.fft.rfft2(flat * window / window.norm(), canvas.size)).mean(0)
    rows = torch.fft.fftfreq(canvas.size[0], device=device)[:, None]
    ring = (rows.hypot(torch.fft.rfftfreq(canvas.size[1], device=device)) * 2 * RINGS).long()

    def by_ring(spectrum: Tensor) -> Tensor:
        sums = add_at(spectrum.new_zeros(2 * RINGS), ring.flatten(), spectrum.flatten(), 0)
        return sums[FIRST_RING:RINGS]

    count = by_ring(torch.ones_like(seen))
    kept = count > 0
    seen, roughness = ((by_ring(s) / count)[kept] for s in (seen, canvas.roughness))
    seen = seen / roughness.square()
    powers = torch.linspace(0.7, 1.9, 9, device=device)[:, None, None, None]
    heights = torch.logspace(-4.5, -1, 36, device=device)[:, None, None]
    floors = seen[-len(seen) // 4 :].mean() * seen.new_tensor([0.5, 0.75, 1.0])[:, None]
    scene = heights * roughness**-powers

    def misfit(radius: float) -> Tensor:
        passed = (by_ring(power(canvas.transfer(disc(radius, seen)))) / count)[kept]
        expected = scene * passed + floors + 1e-12
        return ((expected.log() + seen / expected) * count[kept]).sum(-1).min()

    radii = [float(radius) for radius in rough * NEARBY if radius < min(height, width) / 4] or [
        rough
    ]
    return radii[int(torch.stack([misfit(radius) for radius in radii]).argmin())]
