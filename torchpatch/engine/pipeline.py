"""The one pass of a batch through the engine."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.engine.anchoring import anchored
from torchpatch.engine.capture import Capture
from torchpatch.engine.frames import is_frame, may_be_frames, restore_frames
from torchpatch.engine.method import Method
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.stages.assemble import assemble
from torchpatch.engine.stages.check import check
from torchpatch.engine.stages.cut import cut
from torchpatch.engine.stages.solve import solve
from torchpatch.engine.stages.standardise import standardise
from torchpatch.engine.stages.survey import progress_share, survey, with_estimates
from torchpatch.observation.layout import Array
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share


def restore(
    seen: Sequence[Observation[Any]], method: Method, variance: bool, device: torch.device | None
) -> Restoration[Array]:
    """Restore a batch: its small pictures with white noise together, and the others in stages."""
    batch = check(seen, method.ndim, device)
    with arithmetic_for(method, batch.pictures[0][0].data):
        run = _together if may_be_frames(batch.pictures, method) else _in_stages
        result = run(batch.pictures, method, variance)
    return batch.as_given(result)


def _in_stages(
    pictures: Sequence[Sequence[Capture]], method: Method, variance: bool
) -> Restoration:
    """Run the stages after `check`. The last three take one load after another."""
    surveyed = survey(pictures, method)
    with share(progress_share(method), 1):
        loads = cut(surveyed, method.tile)
        problems = standardise(loads, method)
        solutions = solve(problems, method, variance)
        if len(pictures[0]) > 1:
            alone = partial(_in_stages, method=method, variance=variance)
            solutions = map(partial(anchored, method=method, restore=alone), solutions)
        return assemble(solutions, surveyed, method, variance)


def _together(pictures: Sequence[Sequence[Capture]], method: Method, variance: bool) -> Restoration:
    captures = with_estimates([picture[0] for picture in pictures], method)
    frames = [index for index, capture in enumerate(captures) if is_frame(capture)]
    others = [index for index, capture in enumerate(captures) if not is_frame(capture)]
    parts, middle = [], len(frames) / len(captures)
    if frames:
        with share(0, middle):
            parts.append(restore_frames([captures[index] for index in frames], method, variance))
    if others:
        with share(middle, 1):
            parts.append(_in_stages([[captures[index]] for index in others], method, variance))
    if len(parts) == 1:
        return parts[0]
    joined = concatenate(parts)
    order = sorted(range(len(captures)), key=(frames + others).__getitem__)
    noises = tuple(joined.noise[index] for index in order)
    return replace(map_pictures(joined, lambda picture: picture[order]), noise=noises)
