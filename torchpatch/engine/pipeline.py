"""The one pass of a batch through the engine."""

from collections.abc import Sequence
from typing import Any

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.method import Method
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.stages.assemble import assemble
from torchpatch.engine.stages.check import check
from torchpatch.engine.stages.cut import cut
from torchpatch.engine.stages.solve import solve
from torchpatch.engine.stages.standardise import standardise
from torchpatch.engine.stages.survey import progress_share, survey
from torchpatch.observation.layout import Array
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share


def restore(
    seen: Sequence[Observation[Any]], method: Method, variance: bool, device: torch.device | None
) -> Restoration[Array]:
    """Run the six stages. The last three take one load after another."""
    batch = check(seen, method.ndim, device)
    with arithmetic_for(method, batch.pictures[0][0].data):
        pictures = survey(batch.pictures, method)
        with share(progress_share(method), 1):
            loads = cut(pictures, method.tile)
            problems = standardise(loads, method)
            solutions = solve(problems, method, variance)
            result = assemble(solutions, pictures, method, variance)
    return batch.as_given(result)
