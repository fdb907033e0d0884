"""The one pass of a batch through the engine."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.anchoring import anchored
from torchpatch.engine.capture import Capture
from torchpatch.engine.frames.denoising import in_groups, is_frame, may_be_frames, restore_frames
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
    """Restore a batch: the pictures that can be frames together, and the others in stages."""
    batch = check(seen, method.ndim, device)
    with arithmetic_for(method, batch.pictures[0][0].data):
        pictures = with_estimates(batch.pictures, method)
        run = _together if may_be_frames(pictures, method) else _in_stages
        result = run(pictures, method, variance)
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
    def run(frames: Hashable, places: list[int]) -> Restoration:
        if frames:
            return restore_frames([pictures[place][0] for place in places], method, variance)
        return _in_stages([pictures[place] for place in places], method, variance)

    return in_groups([is_frame(capture, method) for (capture,) in pictures], run)
