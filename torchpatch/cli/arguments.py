"""The commands and their options. This file imports nothing heavy."""

import argparse
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from torchpatch import __version__
from torchpatch.cli import burst_options

_SETTING = re.compile(r"[+~]{0,2}[A-Za-z_][\w.@/]*=")
_FILE_NAME = re.compile(
    r"^[^.]*=.*\.(png|jpe?g|tiff?|npy|exr|dng|zarr|gz|nii|fits|mrc|dcm|czi|lif|nd2|heic|avif"
    r"|h5|hdf5?|nxs|nwb|mp4|m4v|mov|mkv|webm)(:.*)?$",
    re.IGNORECASE,
)


class _Given(argparse.Action):
    """Stores a value, and in `NAME_given` that it is not the default."""

    def __call__(self, _: object, namespace: object, value: object, *__: object) -> None:  # type: ignore[override]
        setattr(namespace, self.dest, value)
        setattr(namespace, f"{self.dest}_given", True)


def _strength(text: str) -> float | tuple[float, ...]:
    with suppress(ValueError):
        if len(parts := tuple(map(float, text.split(",")))) <= 2:
            return parts if parts[1:] else parts[0]
    raise argparse.ArgumentTypeError(f"give one number, or two as in 0.6,1, got {text!r}")


def _jpeg_quality(text: str) -> int:
    if text.isdecimal() and 1 <= int(text) <= 100:
        return int(text)
    raise argparse.ArgumentTypeError(f"give a whole number from 1 to 100, got {text!r}")


_KEYS = {"type": lambda text: text.split(","), "default": [], "metavar": "KEY[,KEY]"}


def _crop(text: str) -> tuple[int, ...]:
    parts = text.split(",")
    if len(parts) in (2, 4) and all(map(str.isdecimal, parts)) and all(map(int, parts[2:])):
        return tuple(map(int, parts))
    raise argparse.ArgumentTypeError(f"give X,Y or X,Y,WIDTH,HEIGHT in pixels, got {text!r}")


NOISES = (
    "auto",
    "white",
    "poisson-gaussian",
    "correlated",
    "impulse",
    "speckle",
    "stripes",
    "rician",
)

OPTIONS: dict[str, dict[str, Any]] = {
    "--sigma": {
        "type": float,
        "metavar": "S",
        "help": "noise level, in the file's units (default: estimated; 0 for inpaint)",
    },
    "--quality": {"choices": ["fast", "balanced", "best"], "help": "default: balanced"},
    "--ndim": {
        "type": int,
        "choices": [1, 2, 3],
        "help": "1 for signals, 2 for pictures, 3 for volumes (default: from the file)",
    },
    "--time": {
        "action": argparse.BooleanOptionalAction,
        "help": "let the frames of a stack or a folder help each other (default: for video files)",
    },
    "--codec": {
        "choices": ["h264", "hevc", "vp9", "av1", "prores", "ffv1"],
        "help": "for video files; ffv1 is lossless (default: the input's, if it can be written)",
    },
    "--crf": {
        "type": int,
        "metavar": "N",
        "help": "for video files: lower is better and larger (default: visually lossless)",
    },
    "--uncertainty": {
        "type": Path,
        "metavar": "FILE",
        "help": "write each pixel's standard deviation, as .tif, .npy or .exr",
    },
    "--maps": {
        "type": Path,
        "metavar": "FOLDER",
        "help": "write the noise, the residual, the invalid pixels and other maps",
    },
    "--dtype": {
        "choices": ["float32"],
        "help": "write floats, in the input's units (default: the input's type)",
    },
    "--jpeg-quality": {
        "type": _jpeg_quality,
        "metavar": "Q",
        "help": "1 to 100 (default: a little above a JPEG input's, and else 98)",
    },
    "--rows": {**_KEYS, "help": "the settings of a pivot's rows, such as method"},
    "--columns": {**_KEYS, "help": "those of its columns, such as aggregation"},
    "--metric": {"help": "the one that the pivot shows (default: the runs' first)"},
    "--baseline": {"metavar": "NAME", "help": "a row or column to give the differences from"},
    "--device": {"default": "auto", "help": "auto, cpu, mps, cuda or cuda:N"},
    "--side": {"type": int, "default": 512, "help": "of the pictures (default: 512)"},
    "--dither": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "dither 8-bit colour photographs where rounding would show as bands",
    },
    "--crop": {
        "type": _crop,
        "action": "append",
        "metavar": "X,Y[,W,H]",
        "help": "a crop's top left corner and size; repeat it (default: flat, detailed and dark)",
    },
    "--overwrite": {"action": "store_true", "help": "replace existing outputs"},
    "--skip-existing": {"action": "store_true", "help": "skip inputs whose output exists"},
    "--max-pixels": {
        "type": lambda text: int(float(text)),
        "metavar": "N",
        "default": 1_000_000_000,
        "action": _Given,
        "help": "refuse files that claim more pixels (default: 1e9, and none when streaming)",
    },
    "--series": {
        "action": "append",
        "default": [],
        "metavar": "NAME",
        "help": "restore only these series: names, patterns, or indices as info lists them",
    },
    "--ancillary": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "use the file's own errors, weights, bad-pixel flags and JPEG tables",
    },
    "--quiet": {"action": "store_true", "help": "print only warnings and errors"},
    "--noise": {
        "choices": NOISES,
        "help": "the kind of noise to estimate (default: found from the data)",
    },
    "--strength": {
        "type": _strength,
        "metavar": "S[,C]",
        "help": "below 1 keeps some grain, above 1 smooths more; 0.6,1 is brightness and colour",
    },
    "--weights": {"metavar": "FILE", "help": "a network from torchpatch train"},
    "--refine": {
        "action": argparse.BooleanOptionalAction,
        "help": "correct the patches' result with a network (default: yes)",
    },
    "--clean": {
        "metavar": "WHERE",
        "help": "the clean pictures: a folder with the same names, or a pattern such as '*_mean'",
    },
    "--repeats": {
        "metavar": "PATTERN",
        "help": "such as '*_*': files that agree in the first * are captures of one scene",
    },
    "--single": {"action": "store_true", "help": "subfolders and frames are no repeats"},
    "--minutes": {"type": float, "metavar": "M", "help": "the time to spend (default: 5)"},
    "--steps": {"type": int, "metavar": "N", "help": "in place of --minutes, to repeat a run"},
    "--seed": {"type": int, "default": 0, "help": "default: 0"},
    "--checkpoint": {"type": Path, "metavar": "FILE", "help": "keep the state, and go on from it"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run Zarr or HDF5 on this Dask cluster"},
    "--mask": {
        "type": Path,
        "metavar": "FILE",
        "help": "white means fill this (default: where the picture is transparent)",
    },
    "--texture": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "fill large holes with texture, or else smoothly",
    },
    **burst_options.OPTIONS,
    "--kernel": {"metavar": "FILE", "help": "a picture, .npy, or text (default: estimated)"},
    "--save-kernel": {
        "type": Path,
        "metavar": "FILE",
        "help": "write the kernel that was used, as .txt, .npy, .tif or .png",
    },
    "--psf": {"choices": ["widefield", "confocal"], "help": "a microscope, in place of --kernel"},
    "--aperture": {"type": float, "metavar": "NA", "help": "the objective's numerical aperture"},
    "--wavelength": {"type": float, "metavar": "NM", "help": "of the emission, in nanometres"},
    "--refractive-index": {"type": float, "metavar": "N", "help": "air 1, water 1.33, oil 1.515"},
    "--excitation": {"type": float, "metavar": "NM", "help": "confocal (default: --wavelength)"},
    "--pinhole": {"type": float, "metavar": "AU", "help": "confocal, in Airy units (default: 1)"},
    "--voxel-size": {"metavar": "Z,Y,X", "help": "in micrometres (default: from the file)"},
    "--boundary": {"choices": ["unknown", "circular"], "default": "unknown"},
    "--nonnegative": {
        "action": argparse.BooleanOptionalAction,
        "help": "the picture is light, and never under zero (default: for photon noise)",
    },
    "--factor": {"type": int, "default": 2, "help": "default: 2"},
    "--pattern": {"type": str.upper, "help": "the Bayer pattern, such as RGGB"},
    "--exposure": {
        "type": Path,
        "metavar": "FILE",
        "required": True,
        "help": "each pixel's exposure, or a small pattern that repeats",
    },
    "--gain": {"type": float, "required": True, "help": "counts for each photon"},
    "--read-variance": {"type": float, "required": True, "help": "in counts squared"},
    "--black-level": {"type": float, "required": True, "help": "the count in darkness"},
    "--saturation": {"type": float, "required": True, "help": "the highest count"},
    "--preview": {"type": Path, "metavar": "FILE", "help": "default: OUTPUT.preview.png"},
}
_SHARED = "--noise --quality --dtype --uncertainty --maps --overwrite --skip-existing --max-pixels"
_SHARED += " --series --ancillary --jpeg-quality --quiet"
_PREVIEW = "--crop --sigma --noise --strength --quality --weights --refine --series"
_PREVIEW += " --ancillary --overwrite --max-pixels --quiet"
_BLUR = "--kernel --psf --aperture --wavelength --refractive-index --excitation --pinhole"
_BLUR += " --voxel-size"
_TRAINING = "--clean --repeats --single --sigma --quality --minutes --steps --seed --checkpoint"
_TRAINING += " --overwrite --max-pixels --quiet"
_CAMERA = "--exposure --gain --read-variance --black-level --saturation --pattern --preview"


class Command(NamedTuple):
    """A command: the file in `cli/` that runs it, its options, and its default output if any."""

    summary: str
    module: str
    options: Sequence[str]
    inputs: str | None = "INPUT"
    output: str | None = None


def _restoring(summary: str, options: str, *more: str) -> Command:
    return Command(summary, "restore", [*options.split(), *more, *_SHARED.split()])


COMMANDS = {
    "denoise": _restoring(
        "remove noise",
        "--sigma --strength --ndim --time --codec --crf --scheduler --weights --refine --dither",
    ),
    "preview": Command(
        "write a page that shows denoising on a few crops",
        "preview",
        _PREVIEW.split(),
        output="NAME.preview.html",
    ),
    "inpaint": _restoring("fill holes and missing pixels", "--mask --texture --sigma --ndim"),
    "deblur": _restoring(
        "undo camera shake, defocus or a known blur",
        f"{_BLUR} --save-kernel --boundary --nonnegative --sigma --ndim --scheduler --dither",
    ),
    "upscale": _restoring("enlarge", "--factor --sigma --scheduler --dither"),
    "demosaic": _restoring("turn a Bayer mosaic into colour", "--pattern --sigma --scheduler"),
    "hdr": _restoring("recover irradiance from one shot with several exposures", _CAMERA),
    "fuse": _restoring(
        "align and combine a burst, or other captures of one scene",
        "--boundary --nonnegative --weights --refine",
        *burst_options.OPTIONS,
    ),
    "info": Command("print a file's axes, type, spacing and noise", "info", ["--max-pixels"]),
    "train": Command("adapt the denoiser to your own pictures", "train", _TRAINING.split(), "DIR"),
    "fit": Command(
        "fit EPLL's prior to clean pictures", "fit", ["--overwrite", "--quiet"], "FOLDER"
    ),
    "run": Command("run or sweep experiments, with Hydra", "run", []),
    "report": Command(
        "write a page about runs, or a table as .tex, .md or .csv",
        "report",
        ["--rows", "--columns", "--metric", "--baseline", "--overwrite"],
        "FOLDER",
        "FOLDER/report.html",
    ),
    "benchmark": Command("check and time the back ends", "benchmark", ["--device", "--side"], None),
    "demo": Command("denoise a sample photograph", "demo", ["--overwrite"], None, "a new PNG file"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the options, with `command`, the paths as `inputs`, and the `key=value` `settings`."""
    top = _Parser(
        prog="torchpatch",
        description="Restore images from their own patches.",
        epilog="commands:\n" + "\n".join(f"  {n:10}{c.summary}" for n, c in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"torchpatch {__version__}")
    top.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="each takes --help")
    name = top.parse_args(argv[:1] or ["--help"]).command
    if name == "run":  # Hydra reads its own arguments.
        return argparse.Namespace(command=name, settings=list(argv[1:]))

    command = COMMANDS[name]
    parser = _Parser(prog=f"torchpatch {name}", description=command.summary, allow_abbrev=False)
    parser.add_argument(
        "words",
        nargs="*",
        metavar=command.inputs or "key=value",
        help="files or folders, and settings such as method=nl_bayes" if command.inputs else None,
    )
    target = f"default: {command.output}" if command.output else "a file, or a folder for several"
    target = "the weights, as .safetensors" if name == "train" else target
    if name not in ("info", "benchmark"):
        parser.add_argument("-o", "--output", required=not command.output, help=target)
    for option in command.options:
        parser.add_argument(option.split()[0], **OPTIONS[option])
    arguments = parser.parse_intermixed_args(argv[1:], argparse.Namespace(command=name))
    arguments.settings = [word for word in arguments.words if _is_setting(word)]
    arguments.inputs = [Path(word) for word in arguments.words if not _is_setting(word)]
    if command.inputs and not arguments.inputs:
        parser.error(f"no {command.inputs} was given")
    if arguments.inputs and not command.inputs:
        parser.error(f"unexpected argument {arguments.inputs[0]}")
    if name == "denoise" and arguments.time and arguments.ndim == 1:
        parser.error("--time needs pictures or volumes, got --ndim 1")
    if name == "deblur" and arguments.kernel is not None and arguments.psf:
        parser.error("give only one of --kernel and --psf")
    return arguments


def _is_setting(word: str) -> bool:
    return bool(_SETTING.match(word)) and not os.path.lexists(word) and not _FILE_NAME.match(word)
