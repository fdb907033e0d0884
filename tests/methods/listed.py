"""Every method passes the contract suite by being listed here. Settings keep the tests quick."""

from functools import partial

import torchpatch as tp

METHODS = {
    "NLBayes": partial(tp.NLBayes),
}
