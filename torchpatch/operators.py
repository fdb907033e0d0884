"""Linear operators. Each has an `adjoint`, and `a @ b` applies `b` first."""

from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.fourier import FourierSampling
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.pointwise import Gain, Mask
from torchpatch.observation.operators.sampling import Downsample, Mosaic

__all__ = [
    "Blur",
    "Downsample",
    "FourierSampling",
    "Gain",
    "Identity",
    "Mask",
    "Mosaic",
    "Operator",
]
