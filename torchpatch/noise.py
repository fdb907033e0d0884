"""Noise models, in the data's own units."""

from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.rician import Rician

__all__ = ["Correlated", "Map", "Noise", "PoissonGaussian", "Rician", "White"]
