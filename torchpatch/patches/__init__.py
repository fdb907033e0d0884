"""Patch geometry in any dimension: where patches lie, extracting, folding and matching."""

from torchpatch.patches.geometry import Patches, box_mean, per_axis
from torchpatch.patches.search import Search

__all__ = ["Patches", "Search", "box_mean", "per_axis"]
