"""Aggregating only a few of the patches."""

from dataclasses import dataclass, field

from torchpatch.aggregation.fusion import Fusion
from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration


@dataclass(frozen=True)
class Sparse(Aggregation):
    """Applies another aggregation to a subset of the patches that still covers every pixel.

    Attributes:
        inner: The aggregation to apply.
        fraction: The share of all patches to keep. More are kept if covering needs them.
        seed: None for a regular grid, or the seed of a random subset.
    """

    inner: Aggregation = field(default=Fusion(floor=0.05))
    fraction: float = 0.04
    seed: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Aggregation):
            raise TypeError(f"inner must be an instance such as Uniform(), got {self.inner!r}")
        if not 0 < self.fraction <= 1:
            raise ValueError(f"fraction must be above 0 and at most 1, got {self.fraction!r}")

    @property
    def fuses(self) -> bool:
        """See `Aggregation.fuses`."""
        return self.inner.fuses

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        patches = posteriors.patches
        stride = round(self.fraction ** (-1 / len(patches.size)))
        kept = patches.grid(stride) if self.seed is None else patches.jittered(stride, self.seed)
        return self.inner(posteriors.only(kept), variance)
