"""NL-Bayes (Lebrun, Buades and Morel, 2013), with a ridge regression as its first step.

Each patch `x` of a group minimises `|x - y|^2 / sigma^2 + (x - m)' C^-1 (x - m)`, where `y` is the
noisy patch, and the group's mean `m` and covariance `C` come from a pilot. So
`x = y - sigma^2 (C + sigma^2 I)^-1 (y - m)`, which `Backend.filter_groups` computes.
"""

from dataclasses import replace
from functools import partial
from typing import Unpack

from torchpatch.aggregation.groups import aggregate_groups
from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, concatenate, from_opponent
from torchpatch.backends.interface import Groups
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.restorer import BatchRestorer, EngineOptions
from torchpatch.engine.settings import SearchSettings, extent
from torchpatch.ops.block_matching import Search
from torchpatch.ops.colour import bundles, to_opponent
from torchpatch.ops.patches import Extent
from torchpatch.reporting import reached
from torchpatch.solvers.ridge_pilot import PILOT_SEARCH, ridge_pilot

# By dimension. In 2-d, the best PSNR for its time on train_cc0.
GREY_SEARCH = {1: Search(32, 64, 8, 1024), 2: Search(7, 64, 5, 32), 3: Search(4, 64, 4, 8)}
COLOUR_SEARCH = {1: Search(16, 64, 8, 1024), 2: Search(4, 64, 4, 24), 3: Search(3, 96, 3, 8)}
PILOT_MEAN = 0.5  # On train_cc0, 0.07 dB above taking a group's mean from the noisy data alone.


class NLBayes(BatchRestorer):
    """Denoises each group of similar patches under the Gaussian that a pilot estimate gives it.

    Extents are one integer or one for each axis. None picks a value that suits the data.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch.
        members: Patches in a group.
        stride: The distance between the patches that start a group. Larger is faster.
        window: The extent of the search.
        pilot_patch_size: The extent of a patch in the first step.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.NLBayes()(noisy, 0.1).std() < 0.07)
        True
    """

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "weighted",
        patch_size: Extent | None = None,
        members: int | None = None,
        stride: Extent | None = None,
        window: Extent | None = None,
        pilot_patch_size: Extent | None = None,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        self.aggregation = resolve(aggregation)
        self._search = SearchSettings.checked(patch_size, members, stride, window)
        pilot_size = extent(pilot_patch_size, "pilot_patch_size")
        if pilot_size is None and isinstance(self._search.size, tuple):
            pilot_size = tuple(3 * n // 2 for n in self._search.size)  # Keeps thin axes thin.
        self._pilot_search = replace(self._search, size=pilot_size, members=None)

    def _mostly_loops(self) -> bool:
        return self.aggregation.averages

    def _traces(self, channels: int) -> bool:
        return self._may_batch(BatchRestorer)

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        data, backend = to_opponent(problem.data), problem.backend
        searches = GREY_SEARCH if problem.channels == 1 else COLOUR_SEARCH
        search = self._search.over(searches[problem.ndim])

        # Step 1: the pilot.
        pilot = ridge_pilot(data, problem, self._pilot_search.over(PILOT_SEARCH[problem.ndim]))
        reached(0.4)

        # Step 2: block matching on the pilot, conditioning of each group, and aggregation.
        match = partial(search.match, pilot, backend)
        corners, size = match(), search.patches(data).size
        noise_variance, results = problem.patch_noise(size), []
        for bundle in bundles(problem.channels):
            groups = Groups(
                data[:, bundle],
                pilot[:, bundle],
                corners,
                size,
                noise_variance,
                "pixels",
                PILOT_MEAN,
            )
            results.append(aggregate_groups(groups, self.aggregation, backend, match, variance))
        return from_opponent(concatenate(results, 1))
