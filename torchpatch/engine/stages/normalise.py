"""Stage 4: from a load in the data's units to problems of variance one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units
from torchpatch.engine.layers import Peeled
from torchpatch.engine.mixing import evidence_of
from torchpatch.engine.parts import Evidence, Fit, peel, pose, units_of
from torchpatch.engine.stages.tile import Entry
from torchpatch.ops.batches import places_by_key


class Posed(NamedTuple):
    """A batch of problems, the way back from their solution, and each one's fit if it is a tile."""

    problem: ProblemBatch
    evidence: Evidence
    units: Units
    fits: Sequence[Fit]


class Normalised(NamedTuple):
    """Some entries, cut from the captures, with problems for each of `peeled.cores()`."""

    entries: Sequence[Entry]
    captures: Sequence[Capture]
    peeled: Peeled
    parts: list[Posed]


def normalise(
    load: Sequence[Entry], captures: Sequence[Capture], algorithm: Algorithm
) -> list[Normalised]:
    """Return a load as one batch, or as several if it poses problems of several kinds."""
    places, boxes = [entry.picture for entry in load], [e.tile.extent for e in load if e.tile]
    own = [capture.cropped(places, boxes) if boxes else capture[places] for capture in captures]
    peeled = peel(own, algorithm)
    evidences = list(map(evidence_of, peeled.cores()))
    groups = places_by_key(list(zip(*(evidence.kinds for evidence in evidences), strict=True)))
    if len(groups) > 1:
        loads = ([load[place] for place in alike] for alike in groups.values())
        return [batch for alike in loads for batch in normalise(alike, captures, algorithm)]
    parts = []
    for index, evidence in enumerate(evidences):
        fits = [entry.fits[index] for entry in load if entry.fits]
        units = _shared_units(fits) if fits else units_of(evidence)
        problem = replace(pose(evidence, units, algorithm), in_time=captures[0].in_time)
        parts.append(Posed(problem, evidence, units, fits))
    return [Normalised(load, own, peeled, parts)]


def _shared_units(fits: Sequence[Fit]) -> Units:
    scales = torch.broadcast_tensors(*(fit.units.scale for fit in fits))
    return Units(torch.cat([fit.units.centre for fit in fits]), torch.cat(scales))
