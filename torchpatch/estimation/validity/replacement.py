"""Replacing invalid samples by values that look like the scene."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move, upload
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.estimation.validity.search import Search
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.neighbourhoods import REACH, fill
from torchpatch.ops.mirroring import mirror_sources, nearest_valid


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


def replaced(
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
