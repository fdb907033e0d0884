"""The names that `torchpatch` itself offers."""

from torchpatch import aggregation, algebra, noise, operators
from torchpatch.aggregation.diagnostics import Diagnostics
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import Restorer
from torchpatch.methods.adaptive_nl_means import AdaptiveNLMeans
from torchpatch.methods.epll import EPLL
from torchpatch.methods.gmm import GMM
from torchpatch.methods.hbe import HBE
from torchpatch.methods.hdmi import HDMI
from torchpatch.methods.nl_bayes import NLBayes
from torchpatch.methods.ple import PLE
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.models.fusion.joint import fuse_gaussians
from torchpatch.models.mixture.gaussian_mixture import GaussianMixture
from torchpatch.observation.camera import Camera
from torchpatch.observation.observation import Observation
from torchpatch.reporting import progress
from torchpatch.tasks import (
    deblur,
    demosaic,
    denoise,
    denoise_stream,
    estimate_blur,
    estimate_noise,
    fuse,
    hdr,
    inpaint,
    restore,
    upscale,
)
from torchpatch.training.adaptation import train

__all__ = [
    "EPLL",
    "GMM",
    "HBE",
    "HDMI",
    "PLE",
    "AdaptiveNLMeans",
    "Camera",
    "Diagnostics",
    "GaussianMixture",
    "NLBayes",
    "Observation",
    "Problem",
    "ProgressiveBayes",
    "Restoration",
    "Restorer",
    "aggregation",
    "algebra",
    "deblur",
    "demosaic",
    "denoise",
    "denoise_stream",
    "estimate_blur",
    "estimate_noise",
    "fuse",
    "fuse_gaussians",
    "hdr",
    "inpaint",
    "noise",
    "operators",
    "progress",
    "restore",
    "train",
    "upscale",
]
