"""Detection of periodic noise: spectral lines that do not depend on the scene beneath them.

A scene's own patterns make lines too. But theirs vary from place to place, come with detail that
repeats in step with them, form a lattice, or are all that the picture shows.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.interface import Shape
from torchpatch.estimation.noise.batching import to_host
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.observation.noise.periodic import (
    NEIGHBOURHOOD,
    Periodic,
    WaveFit,
    fit_waves,
    high_pass,
    local_precisions,
    phases,
    piece_boxes,
    usable_samples,
)
from torchpatch.ops.batches import picked
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample

Line = list[float]  # Cycles per sample along each axis.

PIECES, CHANNELS = 4, 3  # At most so many are examined, from all over the picture.
FEWEST_SAMPLES = 1024  # In a smaller piece, the cells are too small to compare.
FEWEST_CYCLES = 4  # A slower wave cannot be told from shading.
SURROUNDINGS = 17  # A line is compared with so many bins along each axis of the spectrum.
PROMINENCE = 25.0  # A line's power over its surroundings'. White noise stays under 20.
MOST_LINES, MOST_SOURCES = 8, 2  # More lines, or more that are no harmonics, make a pattern.
MOST_CONTENT = 3  # The search ends after so many lines of the scene's own, to bound its cost.
CELLS = {1: 12, 2: 4, 3: 2}  # A piece is compared with itself in so many cells along each axis.
# The next five lie between the figures of simulated interference on train_cc0, and those of its
# own pictures, of print, and of halftones.
MOST_SPREAD = 0.12  # The cells' complex amplitudes may typically stray by this share.
MOST_CLEAR_SPREAD = 0.2  # A tenth of them may stray by this share beyond chance.
MOST_LOCKING = 0.1  # The residual's energy may follow a wave's phase by this share, beyond chance.
LEAST_SCENE = 2.0  # The variance of the scene's coarse structure, over what noise would give it.
STRONGEST = 3.0  # Waves that are stronger than the scene stay within this many sigmas of the noise.


def find_periodic(pictures: Tensor) -> list[Periodic | None]:
    """Return the interference in each of `(pictures, channels, *space)`, if it clearly has any."""
    found: list[Periodic | None] = [None] * len(pictures)
    planes = _pieces(pictures.detach())
    ndim = planes.ndim - 2
    if planes[0, 0].numel() < FEWEST_SAMPLES:
        return found
    usable = usable_samples(planes.flatten(0, 1)).view(planes.shape)
    detail = high_pass(planes, usable, NEIGHBOURHOOD[ndim], ndim)
    whitened = _weighted(detail, local_precisions(detail, usable, 0, ndim), ndim)
    (heights,) = to_host(_prominences(whitened, ndim).flatten(1).amax(1))
    if places := (heights > PROMINENCE).nonzero().flatten().tolist():
        on_host = to_host(*(picked(field, places) for field in (planes, usable, whitened)))
        for place, *fields in zip(places, *on_host, strict=True):
            found[place] = _interference(*fields)
    return found


def _pieces(pictures: Tensor) -> Tensor:
    """Return `(pictures, planes, *extent)`: some channels of some pieces."""
    boxes = piece_boxes(pictures.shape[2:])
    extent = [span.stop for span in boxes[0]]
    count, channels = min(len(boxes), PIECES), pictures[:, :: -(-pictures.shape[1] // CHANNELS)]
    chosen = [boxes[(len(boxes) - 1) * n // max(count - 1, 1)] for n in range(count)]
    cuts = [[slice(s.start, s.start + n) for s, n in zip(b, extent, strict=True)] for b in chosen]
    return torch.stack([channels[(slice(None), slice(None), *cut)] for cut in cuts], 2).flatten(
        1, 2
    )


def _weighted(detail: Tensor, weights: Tensor, ndim: int) -> Tensor:
    """Return planes in which the quiet places count most, each with a variance of one."""
    axes, tiny = tuple(range(-ndim, 0)), torch.finfo(detail.dtype).tiny
    weighted = weights * (detail / detail.abs().amax(axes, keepdim=True).clamp(min=tiny))
    return (weighted / weighted.square().mean(axes, keepdim=True).sqrt()).nan_to_num(0).float()


def _prominences(planes: Tensor, ndim: int) -> Tensor:
    """Return the mean periodogram of some planes over its surroundings.

    It is zero at the centre, and at a colour filter array's frequencies. The lines that
    demosaicking leaves there follow the scene's colours.
    """
    axes, space = tuple(range(-ndim, 0)), planes.shape[-ndim:]
    cycles, mosaic = planes.new_zeros(()), planes.new_full((), ndim > 1, dtype=torch.bool)
    for axis, length in zip(axes, space, strict=True):
        steps = torch.arange(length, device=planes.device)
        window = (math.pi * (steps + 0.5) / length).sin()
        planes = planes * window.view(-1, *[1] * (-axis - 1))
        bins = (steps - length // 2).abs()
        cycles = cycles[..., None] + bins.square()
        mosaic = mosaic[..., None] & (bins.minimum(length / 2 - bins) < FEWEST_CYCLES / 2)
    spectra = torch.fft.fftshift(torch.fft.fftn(planes, dim=axes), axes)
    logs = ((spectra.real.square() + spectra.imag.square()).mean(-ndim - 1) + 1e-6).log()
    # Edges and stripes along an axis make a ridge, which the mean along that ridge discounts.
    side = SURROUNDINGS if ndim > 1 else 4 * SURROUNDINGS + 1
    boxes = [[side if n == axis else 3 for n in axes] for axis in axes]
    boxes += [[side if n == axis else 1 for n in axes] for axis in axes]
    around = torch.stack([box_mean(logs, tuple(box)) for box in boxes]).amax(0)
    return (logs - around).exp() * ((cycles >= FEWEST_CYCLES**2) & ~mosaic)


def _interference(planes: Tensor, usable: Tensor, whitened: Tensor) -> Periodic | None:
    """Return the interference in one picture's planes, on the host."""
    space, axes = planes.shape[1:], tuple(range(1, planes.ndim))
    planes = planes.double() - planes.double().where(usable, math.nan).nanmean(axes, keepdim=True)
    unit = float(planes.where(usable, 0).abs().max())
    planes = (planes / unit).where(usable, 0).float()
    if not (lines := _uniform_lines(planes, usable, whitened)):
        return None
    fit = fit_waves(planes, usable, lines)
    order = fit.amplitudes.square().sum((0, 1)).argsort(descending=True).tolist()
    sources = list[Line]()
    for line in (lines[n] for n in order):
        sources += [] if _is_harmonic(line, sources, space) else [line]
    # The sources of a lattice are many, or have the same period.
    pairs = itertools.combinations([math.hypot(*source) for source in sources], 2)
    if len(sources) > MOST_SOURCES or any(math.isclose(*pair, rel_tol=0.05) for pair in pairs):
        return None
    sources = [source for source in sources if _locking(fit, usable, source) < MOST_LOCKING]
    if not (lines := [line for line in lines if _is_harmonic(line, sources, space)]):
        return None
    fit = fit_waves(planes, usable, lines)
    amplitudes = fit.amplitudes.square().sum(1).mean(0).sqrt()
    scene, sigma, clear = _scene((planes - fit.waves).where(usable, math.nan))
    # Tones, print and fences are content far more often than slanted gratings are.
    upright = sum(abs(f) * length > 1 for f, length in zip(sources[0], space, strict=True)) < 2
    if not clear or amplitudes.norm() / 2**0.5 > max(scene, 0 if upright else STRONGEST * sigma):
        return None
    return Periodic(lines, (amplitudes * unit).tolist(), rest=sigma * unit)


def _uniform_lines(planes: Tensor, usable: Tensor, whitened: Tensor) -> list[Line]:
    """Take lines off, most prominent first, and return those that are the same everywhere."""
    space, lines, content = planes.shape[1:], list[Line](), list[Line]()
    while len(lines) <= MOST_LINES and len(content) < MOST_CONTENT:
        peaks = _peaks(_prominences(whitened, len(space)))
        fresh = (peak for peak in peaks if not any(_is_beside(peak, c, space) for c in content))
        if (peak := next(fresh, None)) is None:
            break
        tried = [*lines, _peak_near(whitened, peak)]
        fit = fit_waves(planes, usable, tried)
        tried = [_refined(fit, n, line) for n, line in enumerate(tried)]
        fit = fit_waves(planes, usable, tried)
        typical, clear = _spread(fit)
        harmonic = _is_harmonic(tried[-1], lines, space)
        # A weak harmonic strays by chance alone, so only its clear differences count.
        if clear < MOST_CLEAR_SPREAD and (harmonic or typical < MOST_SPREAD):
            lines, whitened = tried, _weighted(fit.residual, fit.weights, len(space))
        elif harmonic:  # The shape of the wave follows the scene, as in a line screen.
            return []
        else:
            content.append(peak)
    return lines if len(lines) <= MOST_LINES else []


def _peaks(prominences: Tensor) -> list[Line]:
    """Return the frequencies of the prominent bins, from the highest down."""
    bins, lengths = (prominences > PROMINENCE).nonzero(), prominences.new_tensor(prominences.shape)
    order = prominences[tuple(bins.T)].argsort(descending=True, stable=True)
    return ((bins[order] - lengths // 2) / lengths).tolist()


def _is_harmonic(line: Line, sources: list[Line], space: Shape, bins: float = 1.0) -> bool:
    """Return whether a line is within some bins of a source's multiple, which may be aliased."""
    multiples = np.arange(-2 * MOST_LINES, 2 * MOST_LINES + 1)[:, None]
    gaps = ((multiples * source - line + 0.5) % 1 - 0.5 for source in sources)
    return any((abs(gap * space).max(1) < bins).any() for gap in gaps)


def _is_beside(line: Line, content: Line, space: Shape) -> bool:
    """Return whether a line belongs to a pattern of the scene: a harmonic, or of its direction."""
    cosine = abs(np.dot(line, content)) / math.hypot(*line) / math.hypot(*content)
    return (len(space) > 1 and cosine > 0.999) or _is_harmonic(line, [content], space, 2.5)


def _peak_near(planes: Tensor, frequency: Line) -> Line:
    """Return where the planes' periodogram peaks near a frequency, by zooming in on it."""
    offsets = torch.linspace(-1, 1, 9, dtype=torch.float64, device="cpu")
    for reach in (4.0**-step for step in range(6)):
        spectra, grids = planes.to(torch.complex64), []
        for centre, length in zip(frequency, planes.shape[1:], strict=True):
            grids.append(centre + offsets * reach / length)
            angles = 2 * math.pi * torch.arange(length, device="cpu")[:, None] * grids[-1]
            spectra = spectra.movedim(1, -1) @ (-1j * angles).exp().to(spectra.dtype)
        power = spectra.abs().square().sum(0)
        best = torch.unravel_index(power.argmax(), power.shape)
        frequency = [float(grid[at]) for grid, at in zip(grids, best, strict=True)]
    return frequency


def _analytic(fit: WaveFit, line: int) -> Tensor:
    """Return one fitted wave after the high-pass filter, as the real part of a complex one."""
    (a, b), (cosine, sine) = fit.amplitudes[..., line].T, fit.filtered[:, :, line].unbind(1)
    return torch.complex(a, -b).view(-1, *[1] * (cosine.ndim - 1)) * torch.complex(cosine, sine)


def _refined(fit: WaveFit, line: int, frequency: Line) -> Line:
    """Return a line's frequency, free of the pull of the other lines and of its mirror image."""
    return _peak_near(fit.weights * (2 * fit.residual + _analytic(fit, line)), frequency)


def _spread(fit: WaveFit) -> tuple[float, float]:
    """Return by what share the last wave strays in most cells, and beyond chance in a tenth."""
    wave, space = _analytic(fit, -1), fit.residual.shape[1:]

    def in_cells(values: Tensor) -> Tensor:
        for axis, length in enumerate(space, 1):
            cells = values.tensor_split(min(CELLS[len(space)], length), axis)
            values = torch.stack([cell.sum(axis) for cell in cells], axis)
        return values.flatten(1)

    votes = 2 * fit.weights * fit.residual * wave.conj()
    precision = in_cells(fit.weights * wave.abs().square()).sum(0)
    deviations = in_cells(votes).sum(0).abs() / precision
    chance = in_cells(votes.abs().square()).sqrt().sum(0) / precision
    return float(deviations.nanmedian()), float((deviations - 2 * chance).nanquantile(0.9))


def _locking(fit: WaveFit, usable: Tensor, frequency: Line) -> float:
    """Return by what share the residual's energy follows a wave's phase, beyond chance."""
    ndim, energy = len(frequency), fit.residual.square()
    side = 2 * round(1 / max(map(abs, frequency))) + NEIGHBOURHOOD[ndim]
    relative = (energy / box_mean(energy, (side,) * ndim)).nan_to_num(0).sqrt()
    centred = (relative - relative.sum() / usable.sum()) * usable
    sums = (centred * (1j * phases(frequency, energy)).exp()).flatten(1).sum(1)
    chance = 3 * float(centred.norm()) * len(energy) ** 0.5
    return (float(sums.abs().sum()) - chance) / float(relative.sum())


def _scene(rest: Tensor) -> tuple[float, float, bool]:
    """Return the deviations of the scene and the noise, and whether the scene clearly shows."""
    ndim, side = rest.ndim - 1, NEIGHBOURHOOD[rest.ndim - 1] + 1
    sigma = MAD_TO_SIGMA * float(rest.diff(2).abs().nanmedian()) / 6**0.5
    share = downsample(rest.isfinite().float(), side, ndim)
    coarse = downsample(rest.nan_to_num(0), side, ndim) / share.clamp(min=1e-6)
    # A smooth trend beneath a tone is no scene, and differences remove it.
    order = min(4 - ndim, coarse.shape[-1] - 1)
    steps = coarse.where(share > 0.5, math.nan).diff(order)
    variance = float(steps.square().nanmean()) / math.comb(2 * order, order)
    clear = variance > LEAST_SCENE * sigma**2 / side**ndim / float(share[share > 0.5].mean())
    return math.sqrt(max(float(rest.square().nanmean()) - sigma**2, 0)), sigma, clear
