"""Noise models, in the data's own units.

Build `White`, `Map`, `PoissonGaussian`, `Correlated` and `Rician` yourself. The others are what
`torchpatch.estimate_noise` can return besides.
"""

from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.enlarged import Enlarged, Repeated
from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.noise.impulses import Impulses
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.periodic import Periodic
from torchpatch.observation.noise.planes import Planes
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.rician import Rician
from torchpatch.observation.noise.speckle import Speckle
from torchpatch.observation.noise.stripes import Stripes
from torchpatch.observation.noise.tones import Clipped, Developed, Stabilised

__all__ = [
    "Clipped",
    "Correlated",
    "Developed",
    "Enlarged",
    "Impulses",
    "Map",
    "Measured",
    "Noise",
    "PerPicture",
    "Periodic",
    "Planes",
    "PoissonGaussian",
    "Repeated",
    "Rician",
    "Speckle",
    "Stabilised",
    "Stripes",
    "White",
]
