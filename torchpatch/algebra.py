"""The algebra of patch models: marginals, agreement, compatibility, fusion and averaging."""

from torchpatch.models.fusion.patch_models import (
    GaussianPatch,
    UniformPatch,
    agree,
    average_models,
    compatible,
    fuse,
)

__all__ = ["GaussianPatch", "UniformPatch", "agree", "average_models", "compatible", "fuse"]
