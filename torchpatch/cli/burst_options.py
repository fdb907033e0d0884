"""The options of `torchpatch fuse`. Like `arguments.py`, this file imports nothing heavy."""

import argparse
from typing import Any

OPTIONS: dict[str, dict[str, Any]] = {
    "--reference": {
        "type": int,
        "default": 0,
        "metavar": "N",
        "help": "the frame whose view the result has, counted from 0",
    },
    "--align": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "align the frames to the reference",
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
