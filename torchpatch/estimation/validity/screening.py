"""The one search for invalid samples, and their replacement by values that look like the scene."""

import itertools
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move, upload
from torchpatch.backends.modes import outside_transforms
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.impulses import find_impulses
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.estimation.validity.defects import CLEAR, dead_lines, spill_over_colours, spots
from torchpatch.estimation.validity.regions import (
    FAR,
    as_planes,
    constant_regions,
    far_values,
    quantum,
    saturated_lights,
    thick_parts,
)
from torchpatch.estimation.validity.survey import PROBES, Survey, bulk_of, real_values
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.neighbourhoods import REACH, fill
from torchpatch.observation.noise.tracks import lone_marks
from torchpatch.ops.batches import per_entry, picked
from torchpatch.ops.mirroring import mirror_sources, nearest_valid

SMALLEST = 64  # A picture with fewer pixels has too few to tell the scene by.
SUSPECT = 0.75  # In widths of the bulk. Gaussian noise overshoots that far once in 400000 samples.

FEW_LEVELS = 64  # With more values than this, a guess between two of them does not stand out.

Phase = tuple[EllipsisType | slice, ...]


@dataclass(frozen=True)
class Search:
    """What to look for, besides values that lie far from the scene's.

    Attributes:
        regions: Constant surrounds, padding and overlays.
        defects: Dead lines, hot pixels and tracks.
        impulses: Defects that show only as a population. Denoising leaves those to its noise model.
        blurred: Whether the scene is known to have nothing sharp.
        footprint: The taps of a known blur that are over half of its peak.
        period: The distance between samples of one colour, which is 2 in a Bayer mosaic.
    """

    regions: bool = True
    defects: bool = True
    impulses: bool = False
    blurred: bool = False
    footprint: np.ndarray | None = None
    period: int = 1

    def phases(self) -> list[Phase]:
        """Return the indices that each pick the samples of one colour."""
        spans = [slice(start, None, self.period) for start in range(self.period)]
        return [(..., *pair) for pair in itertools.product(spans, spans)] if spans[1:] else [(...,)]


class Signs(NamedTuple):
    """Which steps of the search an entry's survey calls for."""

    extreme: bool
    piled: bool
    lined: bool


class Screened(NamedTuple):
    """A batch whose invalid samples have been replaced. The fields have one shape.

    Attributes:
        data: It shows the scene's mirror image where `passed`, and a local guess where `filled`.
        passed: Surrounds, fill values and overlays, which a result shows as they were.
        filled: Defects.
        original: What to show where `passed`.
    """

    data: Tensor
    passed: Tensor
    filled: Tensor
    original: Tensor


def screen(pictures: Tensor, search: Search, measured: Tensor | None = None) -> Screened | None:
    """Replace the invalid samples of `(batch, channels, *space)`, or return None if it has none.

    A survey on the device picks the entries that are searched on the host.
    """
    if pictures[0, 0].numel() < SMALLEST or min(pictures.shape[2:]) <= (REACH + 1) * search.period:
        return None
    signs = [Signs(True, True, True)] * len(pictures)
    if not (search.defects and (search.impulses or search.blurred)):
        survey = Survey.of(pictures, measured)
        extreme = survey.overshoot > (SUSPECT if search.defects else FAR)
        each = extreme, survey.piled & search.regions, survey.lined & search.defects
        signs = list(map(Signs, *each))
    if not (places := [place for place, own in enumerate(signs) if any(own)]):
        return None
    known = None if measured is None else picked(measured.expand(pictures.shape), places)
    (values,) = to_numpy(real_values(picked(pictures, places).contiguous(), known))
    with outside_transforms(), np.errstate(over="ignore"):  # Fill values overflow float32.
        found = [_invalid(one, search, signs[n]) for one, n in zip(values, places, strict=True)]
    if not any(one.any() for one in found):
        return None
    masks, levels = np.zeros((3, *pictures.shape), bool), {}
    for place, own, picture in zip(places, found, values, strict=True):
        # The two parts of a complex sample share their fate.
        both = np.concatenate([own, np.isnan(picture)[None]])
        masks[:, place] = both.reshape(3, -1, *pictures.shape[1:]).any(1)
        if own[1].any() and not pictures.is_complex():
            valid = picture[~both.any(0)]
            distinct = np.unique(valid[:: valid.size // PROBES | 1])
            if 1 < len(distinct) <= FEW_LEVELS:
                levels[place] = distinct
    passed, filled, unknown = masks
    return _replaced(pictures, passed, filled & ~passed & ~unknown, unknown, levels, search)


def scene_only(pictures: Tensor, search: Search = Search()) -> Tensor:
    """Return a batch with its invalid samples replaced, for an estimate."""
    found = screen(pictures, search)
    return found.data if found else pictures


def for_noise_model(pictures: Tensor, model: str) -> Tensor:
    """Do as `scene_only` does, but leave in the defects that a model of impulses will describe."""
    if not (found := screen(pictures, Search())):
        return pictures
    if model not in ("auto", "impulse") or pictures.is_complex():
        return found.data
    with_defects = pictures.where(found.filled, found.data)
    kept = [model == "impulse" or bool(one) for one in find_impulses(with_defects)]
    return with_defects.where(per_entry(kept, found.filled), found.data)


def _invalid(picture: np.ndarray, search: Search, signs: Signs) -> np.ndarray:
    """Return the samples to pass and those to fill, in one picture that is NaN where unknown."""
    passed, filled = found = np.zeros((2, *picture.shape), bool)
    ndim, unknown = picture.ndim - 1, np.isnan(picture)
    if unknown.all():
        return found
    for channel, far, absurd in zip(picture, filled, passed, strict=True):
        for phase in search.phases():
            if (signs.extreme or signs.piled) and (apart := far_values(channel[phase])):
                far[phase], absurd[phase] = apart
        if far.any():
            absurd |= _are_shapes(far) if search.defects else far
    if (somewhere := passed.any(0) & ~passed.all(0)).any():
        # Outliers may bridge the gap below a lamp in some of its channels.
        low, high = (end[:, None] for end in bulk_of(picture.reshape(len(picture), -1)))
        passed[:, somewhere] |= picture[:, somewhere] > high + FAR * (high - low)
    filled &= ~passed

    def rest() -> np.ndarray:
        return np.where(passed | filled, np.nan, picture) if found.any() else picture

    if signs.lined and ndim > 1:
        filled |= dead_lines(as_planes(rest()), search.blurred).reshape(picture.shape)
    usable = ~(passed | filled | unknown).any(0)
    if search.regions and signs.piled and usable.any():
        whole = picture if usable.all() else picture[:, *nearest_valid(~usable)]
        passed |= constant_regions(whole, usable, search.period, search.blurred) & ~passed.all(0)
    # What has been found may have widened the bulk, and so hidden the extremes.
    if search.defects and (signs.extreme or found.any()):
        certain = filled.copy()
        for phase in search.phases():
            for channel, marks in zip(rest()[phase], filled[phase], strict=True):
                marks |= spots(as_planes(channel), search.blurred).reshape(channel.shape)
        if search.impulses and ndim > 1:
            _add_impulses(rest(), filled, search)
        if search.period > 1 and (doubtful := filled & ~certain).any():
            filled &= ~spill_over_colours(as_planes(picture), as_planes(doubtful)).reshape(
                filled.shape
            )
    if search.footprint is not None and found.any():
        found &= ~np.stack([saturated_lights(channel, search.footprint) for channel in picture])
    if unknown.any() and passed.any():
        for own, gaps in zip(passed, unknown, strict=True):
            own[gaps] = _enclosed(gaps, own)[gaps]
    return found


def _enclosed(gaps: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """Return the gaps that touch no sample of the scene. They belong to their surround."""
    from scipy import ndimage

    scene = ~gaps & ~passed
    reached = ndimage.binary_propagation(gaps & ndimage.maximum_filter(scene, 5), mask=gaps)
    enclosed: np.ndarray = gaps & ~reached
    return enclosed


def _are_shapes(far: np.ndarray) -> np.ndarray:
    """Return the far samples that are no defects: wide parts, and writing."""
    wide = thick_parts(far)
    thin = far & ~wide
    lines = np.zeros_like(thin)
    for axis in range(-2, 0) if far.ndim > 1 else ():
        lines |= thin.mean(axis, keepdims=True) > 0.5
    marks = thin & ~lines
    joined = sum(int((np.roll(marks, 1, axis) & marks).sum()) for axis in range(far.ndim))
    lone = lone_marks(as_planes(marks), tracks=far.ndim > 1).sum()
    return wide | (marks & (lone < marks.sum() / 2 < joined))


def _add_impulses(picture: np.ndarray, filled: np.ndarray, search: Search) -> None:
    for phase in search.phases():
        own = picture[phase]
        gaps = np.isnan(own).any(0)
        if gaps.all():
            continue
        whole = own[:, *nearest_valid(gaps)] if gaps.any() else own
        planes = torch.from_numpy(np.ascontiguousarray(whole))
        if model := find_impulses(planes[None])[0]:
            # A few steps of the values may be single photons.
            change = (planes - model.split(planes)[0].data).abs().numpy()
            filled[phase] |= change > CLEAR * quantum(whole)


def _replaced(
    pictures: Tensor,
    passed: np.ndarray,
    filled: np.ndarray,
    unknown: np.ndarray,
    levels: dict[int, np.ndarray],
    search: Search,
) -> Screened:
    """Do the replacing on the device, so that gradients follow it."""

    def there(array: np.ndarray) -> Tensor:
        return move(torch.from_numpy(array), pictures.device)

    def copied(values: Tensor, targets: np.ndarray, barred: np.ndarray, mirror: bool) -> Tensor:
        """Give the targets the values of valid samples of their own colour."""
        if not targets.any():
            return values
        index = np.arange(targets.size).reshape(targets.shape)
        for phase in search.phases():
            for entry in range(len(index)):
                each = index[entry][phase], targets[entry][phase], barred[entry][phase]
                _redirect(*each, mirror)
        places = np.flatnonzero(targets)
        flat = values.flatten()
        return flat.index_put((there(places),), flat[there(index.ravel()[places])]).view_as(values)

    values = pictures.to(float_type(pictures.dtype, pictures.device))
    original = copied(values, unknown & passed, unknown, mirror=False)
    invalid = passed | filled | unknown
    # Interference must go on in step across what is replaced, or no estimate would find it.
    waves = _interference(values, there(invalid)) if passed.any() else 0
    values = values - waves
    if filled.any():
        guess = _interpolated(copied(values, invalid, invalid, mirror=False), there(filled), search)
        values = _on_levels(guess, levels).where(there(filled), values)
    values = copied(values, passed, invalid, mirror=True) + waves
    if (empty := invalid.all(tuple(range(2, invalid.ndim)), keepdims=True)).any():
        values = values.masked_fill(there(empty), 0)
    changed = there(passed | filled)
    # Integers of 64 bits do not survive the way through floats, so only new values take it.
    data = torch.where(changed, cast(values, pictures.dtype), pictures)
    original = torch.where(there(unknown), cast(original, pictures.dtype), pictures)
    return Screened(data, there(passed), there(filled), original)


def _interference(values: Tensor, invalid: Tensor) -> Tensor | int:
    if values.is_complex():
        return 0
    valid = values.detach().masked_fill(invalid, torch.nan)
    if not any(found := find_periodic(valid)):
        return 0
    each = zip(found, valid, strict=True)
    return torch.stack([one.waves(own) if one else torch.zeros_like(own) for one, own in each])


def _on_levels(guess: Tensor, levels: dict[int, np.ndarray]) -> Tensor:
    """Round some entries to their few values. Counts that were not whole would hide their gain."""
    change = torch.zeros_like(guess)
    for place, own in levels.items():
        steps, entry = upload(own, guess), guess[place].detach()
        change[place] = steps[torch.bucketize(entry, (steps[1:] + steps[:-1]) / 2)] - entry
    return guess + change


def _redirect(index: np.ndarray, targets: np.ndarray, barred: np.ndarray, mirror: bool) -> None:
    """Point the targets in one entry's `(channels, *space)` index to their sources, in place."""
    last, sources = None, None
    for own, wanted, gaps in zip(index, targets, barred, strict=True):
        if wanted.any() and not gaps.all():
            if last is None or (gaps != last).any():
                last, sources = gaps, (mirror_sources if mirror else nearest_valid)(gaps)
            assert sources is not None
            own[wanted] = own[tuple(sources[:, wanted])]


def _interpolated(values: Tensor, filled: Tensor, search: Search) -> Tensor:
    if values.is_complex():
        return torch.complex(
            *(_interpolated(p, filled, search) for p in (values.real, values.imag))
        )
    if values.ndim == 3:  # A signal is filled as a picture whose rows are all alike.
        rows, hit = (part[:, :, None].expand(-1, -1, REACH + 1, -1) for part in (values, filled))
        return _interpolated(rows, hit, search)[:, :, 0]
    result = values.clone(memory_format=torch.contiguous_format)
    for phase in search.phases():
        own = values[phase]
        result[phase] = fill(own.flatten(0, -3), filled[phase].flatten(0, -3)).view(own.shape)
    return result
