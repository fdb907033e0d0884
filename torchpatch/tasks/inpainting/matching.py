"""For each patch that touches a hole, a like patch outside: Barnes et al.'s PatchMatch, batched.

Pictures here are `(H, W, features)`, so that a patch's row lies together in memory. The last two
features are slopes, and the others colours. A place is a patch's first `(row, column)`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at
from torchpatch.backends.indexing import flat_index

SIDE = 8
STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0))
# The share of a difference in mean colour that a match is forgiven, because pasting evens it out.
FORGIVEN = 0.5
SEAMS = 1.5  # The penalty for a match that continues none of its neighbours'.
REUSE, BLOCK = 0.2, 4  # The penalty for each further copy of a block of this side.


def touching(flags: Tensor) -> Tensor:
    """Return, for each place, whether its patch holds a pixel that is flagged."""
    for axis in range(2):
        for reach in (1, 2, 4):  # Together these span `SIDE`.
            length = flags.shape[axis] - reach
            flags = flags.narrow(axis, 0, length) | flags.narrow(axis, reach, length)
    return flags


def patches_at(picture: Tensor, places: Tensor) -> Tensor:
    """Return the patches at `(..., 2)` places as `(..., pixels, features)`."""
    height, width, features = picture.shape
    runs = picture.as_strided((height * width - SIDE + 1, SIDE * features), (features, 1))
    rows = torch.arange(SIDE, device=picture.device) * width
    starts = flat_index(places, (height, width))[..., None] + rows
    return runs.index_select(0, starts.flatten()).view(*places.shape[:-1], SIDE**2, features)


@dataclass(frozen=True)
class Search:
    """The patches that cover a hole, and those that may fill it.

    Attributes:
        targets: `(patches, 2)` places on a grid.
        cells: The grid, with each target's index, and -1 away from the hole.
        stride: The grid's step in pixels.
        free: For each place, whether its patch may be copied.
        generator: The source of trial places. It is on the CPU, so all devices try the same.
    """

    targets: Tensor
    cells: Tensor
    stride: int
    free: Tensor
    generator: torch.Generator

    @classmethod
    def over(cls, hole: Tensor, free: Tensor, stride: int) -> "Search":
        """Cover a hole with patches."""
        rows, columns = (
            torch.arange(0, count + stride - 1, stride, device=hole.device).clamp(max=count - 1)
            for count in free.shape
        )
        needed = touching(hole)[rows][:, columns]
        row, column = needed.nonzero().T
        cells = torch.full_like(needed, -1, dtype=torch.long)
        cells[row, column] = torch.arange(len(row), device=hole.device)
        generator = torch.Generator().manual_seed(0)
        return cls(torch.stack([rows[row], columns[column]], 1), cells, stride, free, generator)

    def anywhere(self, count: int) -> Tensor:
        """Return `(patches, count, 2)` free places, drawn evenly."""
        places = self.free.nonzero()
        return places[(self._random(count) * len(places)).long().clamp(max=len(places) - 1)]

    def near(self, matches: Tensor, reaches: list[int]) -> Tensor:
        """Return a place within each reach of each match."""
        steps = (2 * self._random(len(reaches), 2) - 1) * matches.new_tensor(reaches)[:, None]
        return matches[:, None] + steps.round().long()

    def of_neighbours(self, matches: Tensor, jump: int) -> Tensor:
        """Return the places that would continue the matches of the targets `jump` cells away."""
        around = self.targets[:, None] + jump * self.stride * matches.new_tensor(STEPS)
        return self.targets[:, None] + (matches - self.targets)[self.target_at(around)]

    def target_at(self, places: Tensor) -> Tensor:
        """Return the index of the target at or just after each place, or -1."""
        row, column = _within(-(-places // self.stride), self.cells).unbind(-1)
        return self.cells[row, column]

    def where_free(self, places: Tensor, others: Tensor) -> Tensor:
        """Return the places, with the others in place of those that may not be copied."""
        places = _within(places, self.free)
        return places.where(self.free[places[..., 0], places[..., 1], None], others)

    def best(self, picture: Tensor, trust: Tensor, matches: Tensor, trials: Tensor) -> Tensor:
        """Return the best of each match and its `(patches, count, 2)` trials.

        Each difference counts times its pixel's `trust`, which is `(patches, pixels)`.
        """
        trials = torch.cat([matches[:, None], self.where_free(trials, matches[:, None])], 1)
        features = picture.shape[-1]
        summing = torch.eye(features, device=picture.device)[:, :-2].repeat(SIDE**2, 1)
        distances = picture.new_empty(trials.shape[:2])
        for part in chunks(len(trials), trials.shape[1] * SIDE**2 * features, picture.device):
            gaps = patches_at(picture, trials[part]).flatten(2)
            gaps -= patches_at(picture, self.targets[part, None]).flatten(2)
            weights = trust[part].repeat_interleave(features, 1)[:, None]
            gaps *= weights
            of_mean = (gaps @ (summing * weights.mT)).square().sum(-1)
            of_mean /= trust[part].square().sum(1, keepdim=True)
            distances[part] = torch.linalg.vector_norm(gaps, dim=-1).square() - FORGIVEN * of_mean
        choice = (distances * self._penalties(matches, trials)).argmin(1)
        return trials[torch.arange(len(trials), device=picture.device), choice]

    def _penalties(self, matches: Tensor, trials: Tensor) -> Tensor:
        """Return factors on the trials' distances, which favour whole pieces that are used once."""
        seams = (trials[:, :, None] != self.of_neighbours(matches, 1)[:, None]).any(-1)
        blocks = tuple(length // BLOCK + 1 for length in self.free.shape)
        uses = matches.new_zeros(math.prod(blocks))
        add_at(uses, flat_index(matches // BLOCK, blocks), torch.ones_like(matches[:, 0]))
        copies = uses[flat_index(trials // BLOCK, blocks)] * (self.stride / BLOCK) ** 2
        return (1 + SEAMS * seams.float().mean(-1)) * (1 + REUSE * (copies - 1).clamp(min=0))

    def _random(self, *shape: int) -> Tensor:
        numbers = torch.rand(len(self.targets), *shape, generator=self.generator, device="cpu")
        return numbers.to(self.targets.device)


def _within(places: Tensor, grid: Tensor) -> Tensor:
    return places.clamp(min=0).minimum(places.new_tensor(grid.shape) - 1)
