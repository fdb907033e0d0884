"""Every method passes the contract suite by being listed here. Settings keep the tests quick."""

from functools import partial

import torchpatch as tp

METHODS = {
    "ProgressiveBayes": partial(tp.ProgressiveBayes),
    "NLBayes": partial(tp.NLBayes),
    "AdaptiveNLMeans": partial(tp.AdaptiveNLMeans),
    "GMM": partial(tp.GMM, patch_size=4, components=5, rounds=3),
    "HDMI": partial(tp.HDMI, patch_size=4, components=5, rounds=3),
    "EPLL": partial(tp.EPLL, iterations=2, stride=4),
    "PLE": partial(tp.PLE, patch_size=4, rounds=2),
    "HBE": partial(tp.HBE, patch_size=4, members=16, rounds=2),
}
INPAINTERS = ("ProgressiveBayes", "GMM", "PLE", "HBE")
