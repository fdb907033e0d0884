"""Ways from patch posteriors to one picture and its variance."""

from torchpatch.aggregation.averages import Central, Uniform, Weighted
from torchpatch.aggregation.fusion import Fusion, PrecisionEstimate
from torchpatch.aggregation.sparse import Sparse

__all__ = ["Central", "Fusion", "PrecisionEstimate", "Sparse", "Uniform", "Weighted"]
