"""The one search for invalid samples."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.modes import outside_transforms
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.impulses import find_impulses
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
from torchpatch.estimation.validity.replacement import Screened, replaced
from torchpatch.estimation.validity.search import Search
from torchpatch.estimation.validity.survey import PROBES, Survey, bulk_of, real_values
from torchpatch.observation.noise.neighbourhoods import REACH
from torchpatch.observation.noise.tracks import lone_marks
from torchpatch.ops.batches import per_entry, picked
from torchpatch.ops.mirroring import nearest_valid

SMALLEST = 64  # A picture with fewer pixels has too few to tell the scene by.
SUSPECT = 0.75  # In widths of the bulk. Gaussian noise overshoots that far once in 400000 samples.

FEW_LEVELS = 64  # With more values than this, a guess between two of them does not stand out.


class Signs(NamedTuple):
    """Which steps of the search an entry's survey calls for."""

    extreme: bool
    piled: bool
    lined: bool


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
    return replaced(pictures, passed, filled & ~passed & ~unknown, unknown, levels, search)


def scene_only(pictures: Tensor, search: Search | None = None) -> Tensor:
    """Return a batch with its invalid samples replaced, for an estimate."""
    found = screen(pictures, search or Search())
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
    if passed.any() and (somewhere := passed.any(0) & ~passed.all(0)).any():
        # Outliers may bridge the gap below a lamp in some of its channels.
        low, high = (end[:, None] for end in bulk_of(picture.reshape(len(picture), -1)))
        passed[:, somewhere] |= picture[:, somewhere] > high + FAR * (high - low)
    if passed.any():  # Else a large picture's masks stay untouched, and take no memory.
        filled &= ~passed

    def rest() -> np.ndarray:
        return np.where(passed | filled, np.nan, picture) if found.any() else picture

    if signs.lined and ndim > 1:
        filled |= dead_lines(as_planes(rest()), search.blurred).reshape(picture.shape)
    usable = ~(found.any((0, 1)) | unknown.any(0))
    if search.regions and signs.piled and usable.any():
        whole = picture if usable.all() else picture[:, *nearest_valid(~usable)]
        if (regions := constant_regions(whole, usable, search.period, search.blurred)).any():
            passed |= regions & ~passed.all(0)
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
