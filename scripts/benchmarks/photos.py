"""Raw files, JPEG files and previews, through the command."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
from measuring import run_sections
from PIL import Image

from torchpatch.cli.main import main
from torchpatch.experiments.datasets import picture_files

sys.path.append(str(Path(__file__).parents[2]))
from tests import raws

BALANCE = (0.5, 1, 2 / 3)  # As the simulated files state it.
EXPOSURE = 0.3  # Of the sensor's range. White is then 288 photons, with a read noise of 1.5.
Sliders = tuple[int, ...]  # RawTherapee's luminance, detail recovery and chrominance.
SLIDERS = list(product((20, 40, 60), (50, 80), (10, 20, 35)))


def _psnr(result: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((result.astype(float) - truth) ** 2)))


def _light(picture: np.ndarray) -> np.ndarray:
    return raws.light_of("GRBG", EXPOSURE * (picture / 255) ** 2.2 * BALANCE)


def jpeg(data: Path) -> None:
    """Every second picture of CBSD68 as a JPEG: its PSNR, the result's, and the least gain."""
    for quality in (20, 50, 80):
        rows = []
        for path in picture_files(data / "cbsd68")[::2]:
            with tempfile.TemporaryDirectory() as folder, Image.open(path) as clean:
                clean.save(coded := f"{folder}/in.jpg", quality=quality)
                main(["denoise", coded, "-o", result := f"{folder}/out.png", "--quiet"])
                files = (np.array(Image.open(one)) for one in (coded, result))
                rows.append([_psnr(one, np.array(clean)) for one in files])
        print(f"quality {quality}:", *np.mean(rows, 0).round(2), np.diff(rows).min().round(2))


def _timed(*words: str) -> str:
    """The child reports its own peak: the system's count would include that of this process."""
    program = "import sys, measuring; from torchpatch.cli.main import main; "
    program += "assert not main(sys.argv[1:]); print(measuring.memory('VmHWM'))"
    started = time.perf_counter()
    command = [sys.executable, "-c", program, *words, "--quiet"]
    peak = float(subprocess.check_output(command, cwd=Path(__file__).parent))
    return f"{time.perf_counter() - started:.1f} s, {peak / 1024:.2f} GiB"


def large(data: Path) -> None:
    """24 megapixels: a raw file to DNG, a JPEG of that scene, and their previews."""
    tiles = [Image.open(path) for path in picture_files(data / "cbsd68")[:16]]
    tiles = [np.array(tile.resize((1500, 1000), Image.Resampling.BICUBIC)) for tile in tiles]
    scene = np.vstack([np.hstack(tiles[row : row + 4]) for row in range(0, 16, 4)])
    with tempfile.TemporaryDirectory() as folder:
        raws.save(raw := f"{folder}/in.dng", raws.noisy(_light(scene)))
        developed = raws.developed(raw, bright=1 / EXPOSURE).astype(np.uint8)
        Image.fromarray(developed).save(coded := f"{folder}/in.jpg", quality=95)
        for path in (raw, coded):
            print(path[-3:], _timed("denoise", path, "-o", path.replace("in.", "out.")), end="; ")
            print("preview", _timed("preview", path), flush=True)


def rawtherapee(data: Path) -> None:
    """Simulated raw files of every tenth of CBSD68, in RawTherapee, against the clean file."""
    if not (program := shutil.which("rawtherapee-cli")):
        raise RuntimeError("this needs rawtherapee-cli on PATH")
    rows = []
    for path in picture_files(data / "cbsd68")[::10]:
        with tempfile.TemporaryDirectory() as folder:
            light = _light(np.array(Image.open(path))[:-1, :-1])
            raws.save(f"{folder}/clean.dng", light)
            raws.save(f"{folder}/in.dng", raws.noisy(light))
            main(["denoise", f"{folder}/in.dng", "-o", f"{folder}/out.dng", "--quiet"])
            cases = [("clean", None), ("in", None), ("out", None), *(("in", s) for s in SLIDERS)]
            truth, *others = (_rendered(program, Path(folder), *case) for case in cases)
            rows.append([_psnr(other, truth) for other in others])
    given, ours, *theirs = np.mean(rows, 0).round(2)
    print(f"the input {given}, ours {ours}, theirs {max(theirs)} at {SLIDERS[np.argmax(theirs)]}")


def _rendered(program: str, folder: Path, name: str, sliders: Sliders | None) -> np.ndarray:
    profile, result = folder / "settings.pp3", folder / "result.png"
    lines = ["[Exposure]", f"Compensation={-np.log2(EXPOSURE)}"]
    if sliders:
        lines += ["[Directional Pyramid Denoising]", "Enabled=true", "CMethod=MAN", "C2Method=MANU"]
        lines += map("{}={}".format, ("Luma", "Ldetail", "Chroma"), sliders)
    profile.write_text("\n".join(lines))
    words = [program, "-o", result, "-p", profile, "-n", "-b8", "-Y", "-c", folder / f"{name}.dng"]
    subprocess.run(words, check=True, capture_output=True, env=os.environ | {"HOME": str(folder)})
    return np.array(Image.open(result), float)


if __name__ == "__main__":
    run_sections(__doc__, jpeg, large, rawtherapee)
