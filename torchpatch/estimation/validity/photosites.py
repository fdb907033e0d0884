"""Hot and dead pixels in a mosaic whose noise is known, so that faint ones show in the shadows."""

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import in_rising_order, nanmedian
from torchpatch.observation.noise.model import PhotonNoise

REACH = 3  # A pixel is judged among those within so many rows and columns.
CLEAR = 4.5  # In sigmas, beyond its colour's second highest there. That leaves room for a pair.
OF_SPREAD = 2.5  # A defect stands out by this multiple of its colour's range there.
SPILL = 0.05  # Any light that came through a lens gives its neighbours more than this share.
MOST = 0.02  # More suspects than this share are texture.


def without_defects(
    mosaic: Tensor, noise: PhotonNoise | Tensor, colours: Tensor, period: int
) -> tuple[Tensor, Tensor]:
    """Return an `(H, W)` mosaic whose defects have their colour's median, and where they were.

    `noise` is a model of photons, or a sigma that broadcasts to the mosaic.
    """
    found = torch.zeros_like(mosaic, dtype=torch.bool)
    if min(mosaic.shape) <= 2 * max(REACH, period):
        return mosaic, found
    values = mosaic.detach()
    rows, columns = _suspects(values, noise, period).nonzero().unbind(1)
    if not 0 < len(rows) < MOST * values.numel():
        return mosaic, found
    side, steps = 2 * REACH + 1, torch.arange(-REACH, REACH + 1, device=values.device)
    down, across = (rows[:, None] + steps)[:, :, None], (columns[:, None] + steps)[:, None]
    inside = (down >= 0) & (down < len(values)) & (across >= 0) & (across < values.shape[1])
    index = down.clamp(0, len(values) - 1), across.clamp(0, values.shape[1] - 1)
    around = values[index].where(inside, torch.nan).flatten(1)
    kinds, centre = colours[index].flatten(1).long(), side**2 // 2
    own, around[:, centre] = around[:, centre].clone(), torch.nan
    medians = torch.stack([nanmedian(around.where(kinds == n, torch.nan)) for n in range(3)], 1)
    beside = around - medians.gather(1, kinds)
    usual = medians.gather(1, kinds[:, centre, None])[:, 0]
    height, beside = (own - usual).abs(), beside * (own - usual).sign()[:, None]
    alike = beside.where(kinds == kinds[:, centre, None], torch.nan).nan_to_num(0)
    given = noise.expand_as(values)[rows, columns] if isinstance(noise, Tensor) else noise
    ranked, sigma = in_rising_order(alike), _sigma(given, (own + usual) / 2)
    clear = height - ranked[:, -2] > CLEAR * sigma.maximum(_sigma(given, usual))
    clear &= height > OF_SPREAD * (ranked[:, -2] - ranked[:, 1])
    # The highest of the four may be a defect too.
    nearest = torch.stack([beside[:, centre + step] for step in (-side, -1, 1, side)], 1)
    spill = in_rising_order(nearest.nan_to_num(0))[:, :3].mean(1)
    clear &= spill < SPILL * height + _sigma(given, usual) / 2
    places = rows[clear], columns[clear]
    return mosaic.index_put(places, usual[clear]), found.index_put(places, found.new_ones(()))


def _sigma(noise: PhotonNoise | Tensor, levels: Tensor) -> Tensor:
    if isinstance(noise, Tensor):
        return noise
    flux = (levels - noise.black_level).clamp_(min=noise.gain)
    return flux.mul_(noise.gain).add_(noise.read_variance).sqrt_()


def _suspects(values: Tensor, noise: PhotonNoise | Tensor, period: int) -> Tensor:
    """Return where a pixel lies far outside three of the four that are one period away."""
    padded = functional.pad(values[None], [period] * 4, "circular")[0]
    inner, step = slice(period, -period), 2 * period
    sides = padded[step:, inner], padded[:-step, inner], padded[inner, step:], padded[inner, :-step]
    above, below = (torch.zeros_like(values, dtype=torch.uint8) for _ in range(2))
    limits = CLEAR * _sigma(noise, values)
    for neighbours in sides:
        gap = values - neighbours
        above += gap > limits
        below += gap.neg_() > limits
    return (above >= 3) | (below >= 3)
