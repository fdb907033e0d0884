"""The options of `torchpatch fuse`. Like `arguments.py`, this file imports nothing heavy."""

import argparse
from typing import Any

OPTIONS: dict[str, dict[str, Any]] = {
    "--reference": {
        "type": int,
        "metavar": "N",
        "help": "the frame whose view the result has, counted from 0 (default: the first)",
    },
    "--align": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "align the frames to the reference",
    },
    "--moving": {
        "choices": ["keep", "remove"],
        "help": "show what moved where the reference does, or reject what is in few frames, "
        "such as trails and cosmic rays (default: remove for FITS and MRC, else keep)",
    },
    "--denoise": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "denoise the merged frames, or else write their plain robust mean",
    },
    "--pattern kept": {
        "type": str.upper,
        "help": "the frames are Bayer mosaics, such as RGGB (default: from FITS and raw files)",
    },
    "--kernel each": {
        "metavar": "FILE",
        "action": "append",
        "help": "once for each capture, in order; 'none' or leaving it out means no blur",
    },
    "--sigma each": {
        "type": float,
        "metavar": "S",
        "action": "append",
        "help": "once for all captures or once for each (default: estimated)",
    },
}
