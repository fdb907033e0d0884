"""Noise models, in the data's own units."""

from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.noise.model import Noise

__all__ = ["Map", "Noise", "White"]
