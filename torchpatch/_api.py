"""The names that `torchpatch` itself offers."""

from torchpatch import aggregation, algebra, noise
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.restorer import Restorer
from torchpatch.methods.nl_bayes import NLBayes
from torchpatch.models.joint import fuse_gaussians
from torchpatch.observation.observation import Observation
from torchpatch.reporting import progress
from torchpatch.tasks import denoise, restore

__all__ = [
    "NLBayes",
    "Observation",
    "Restoration",
    "Restorer",
    "aggregation",
    "algebra",
    "denoise",
    "fuse_gaussians",
    "noise",
    "progress",
    "restore",
]
