"""Ways from patch posteriors to one picture and its variance."""

from torchpatch.aggregation.averages import Central, Uniform, Weighted
from torchpatch.aggregation.posteriors import Aggregation

__all__ = ["Aggregation", "Central", "Uniform", "Weighted"]
