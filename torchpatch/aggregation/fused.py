"""The Gaussian that a fusion makes, and its way past the method to the engine."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpatch.models.fusion.covariance import FusedCovariance
from torchpatch.models.fusion.precision import PatchPrecision
from torchpatch.ops.patches import Patches

REPEATED = 1.1  # Patches for each place in use. A grid repeats only a few, at its ends.

_kept: ContextVar[list[FusedCovariance] | None] = ContextVar("torchpatch_fused", default=None)


@contextmanager
def kept_covariances() -> Iterator[list[FusedCovariance]]:
    """Collect the covariance of each fusion that is asked for its variance inside the block.

    The caller then owes the precision map, which needs all channels at once.
    """
    kept: list[FusedCovariance] = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def keeps_covariances() -> bool:
    """Return whether a caller is collecting them already."""
    return _kept.get() is not None


class Fused(NamedTuple):
    """The product of patch posteriors, and how many of them `cover` each pixel."""

    mean: Tensor
    covariance: FusedCovariance
    cover: Tensor

    @classmethod
    def of(cls, mean: Tensor, precision: PatchPrecision, patches: Patches, cover: Tensor) -> Self:
        """Return the product, with its spread as if each place had one patch, as in the paper.

        Matching puts some patches into hundreds of groups, and others into none. Left so, the
        precision would show how popular a patch is, and not how sure.
        """
        corners = torch.cat([term.corners.flatten() for term in precision.terms])
        if len(corners) <= REPEATED * len(corners.unique()):
            return cls(mean, FusedCovariance(precision, len(mean)), cover)
        even = cover.new_ones(())
        for length, places, extent in zip(cover.shape, patches.counts, patches.size, strict=True):
            inward = torch.arange(1, length + 1, device=cover.device)
            even = even[..., None] * inward.minimum(inward.flip(0)).clamp(max=min(places, extent))
        return cls(mean, FusedCovariance(precision, len(mean), (cover / even).sqrt()), even)

    def precision(self) -> Tensor:
        """Return the paper's precision map: one over the diagonal of the covariance."""
        return 1 / self.covariance.probed.diagonal().T.reshape(self.mean.shape)

    def maps(self) -> dict[str, Tensor]:
        """Return the precision map, or else hand the covariance to `kept_covariances`."""
        kept = _kept.get()
        if kept is None:
            return {"precision": self.precision()}
        kept.append(self.covariance)
        return {}
