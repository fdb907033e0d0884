"""Sequences: clips beside frames alone and ffmpeg's filters, transients, shared noise, memory."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from measuring import measure, memory, pictures, run_sections, with_noise
from PIL import Image
from torch import Tensor

import torchpatch as tp
from torchpatch.ops.filters import box_mean

SIGMA = 20.0
STILL = 2.0  # A place is still where clean frames differ by under this many levels, in 9 x 9.
H264 = "-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf"
PEERS = {
    "hqdn3d": [f"hqdn3d={s}:{s}:{t}:{t}" for s in (25, 40, 60, 90) for t in (20, 40, 60, 90)],
    "nlmeans": [f"nlmeans=s={s}:p={p}:r=15" for s in (6, 8, 10, 13) for p in (5, 7)],
    # Its sigma is not in grey levels, and its first step fails with groups of more than one block.
    "bm3d": [f"bm3d=sigma={s}" for s in (50, 65, 80)]
    + [
        f"split[a][b];[a]bm3d=sigma={s}[c];"
        f"[b][c]bm3d=sigma={s * share}:group={group}:estim=final:ref=1"
        for s in (50, 65, 80)
        for share in (1, 2, 4)
        for group in (1, 16)
    ],
}


def _clips(data: Path, colour: bool) -> dict[str, Tensor]:
    found = {}
    for folder in sorted(path for path in (data / "video").iterdir() if path.is_dir()):
        grey = [np.asarray(Image.open(p).convert("L"), "f4") for p in sorted(folder.glob("*.png"))]
        frames = pictures(folder) if colour else [torch.from_numpy(one)[None] for one in grey]
        found[folder.name] = torch.stack(frames).float()
    return found


def _psnr(result: Tensor, clean: Tensor) -> float:
    errors = (result.clamp(0, 255) - clean).square().flatten(1).mean(1)
    return float((10 * (255**2 / errors).log10()).mean())


def _flicker(result: Tensor, clean: Tensor) -> float:
    """Return the RMS change of the error from frame to frame, where the scene is still."""
    still = box_mean(clean.diff(dim=0).square().mean(1, keepdim=True), (9, 9)) < STILL**2
    return float((result - clean).diff(dim=0).square().mean(1, keepdim=True)[still].mean().sqrt())


def clips(data: Path) -> None:
    """PSNR at sigma 20: each clip and the mean; then seconds, and flicker in still areas."""
    for colour in (False, True):
        clean = list(_clips(data, colour).values())
        noisy = [with_noise(one, SIGMA, seed) for seed, one in enumerate(clean)]
        for quality in ("fast", "balanced"):
            for name, sigma, axis in (
                ("alone", SIGMA, None),
                ("in time", SIGMA, 0),
                ("blind", None, 0),
            ):
                tp.denoise(noisy[0][:4, :, :64, :64], sigma, quality, time_axis=axis)
                runs = [measure(tp.denoise, y, sigma, quality, time_axis=axis) for y in noisy]
                scores = [_psnr(run[0], truth) for run, truth in zip(runs, clean, strict=True)]
                flicker = [_flicker(run[0], truth) for run, truth in zip(runs, clean, strict=True)]
                print(
                    f"{'colour' if colour else 'grey'}, {quality}, {name}:",
                    *(f"{score:.2f}" for score in scores),
                    f"mean {np.mean(scores):.2f} dB, {sum(run[1] for run in runs):.2f} s, flicker",
                    *(f"{one:.2f}" for one in flicker),
                    flush=True,
                )


def _ffmpeg(frames: Tensor, *options: str) -> Tensor:
    """Run grey frames through ffmpeg with these output options, and read them back."""
    raw = ["-f", "rawvideo", "-pix_fmt", "gray"]
    size, quiet = f"{frames.shape[3]}x{frames.shape[2]}", ["ffmpeg", "-v", "error"]
    given = frames.round().clamp(0, 255).byte().numpy().tobytes()
    with tempfile.TemporaryDirectory() as folder:
        between = f"{folder}/clip.nut"
        subprocess.run(
            [*quiet, *raw, "-s", size, "-i", "-", *options, between], input=given, check=True
        )
        read = subprocess.check_output([*quiet, "-i", between, *raw, "-"])
    return torch.frombuffer(bytearray(read), dtype=torch.uint8).view(frames.shape).float()


def peers(data: Path) -> None:
    """The grey clips through ffmpeg's filters, each at the best of some settings."""
    if not shutil.which("ffmpeg"):
        sys.exit("this needs ffmpeg on the PATH")
    clean = list(_clips(data, False).values())
    noisy = [with_noise(one, SIGMA, seed) for seed, one in enumerate(clean)]
    for name, settings in PEERS.items():

        def scores(setting: str, frames: slice) -> list[float]:
            options = "-filter_complex", setting, "-c:v", "rawvideo"
            each = zip(noisy, clean, strict=True)
            return [_psnr(_ffmpeg(y[frames], *options), x[frames]) for y, x in each]

        tried = slice(None if name == "hqdn3d" else 1)  # The others take each frame alone.
        best = max(settings, key=lambda setting: sum(scores(setting, tried)))
        found, seconds, _ = measure(scores, best, slice(None))
        print(
            *(f"{s:.2f}" for s in found), f"mean {np.mean(found):.2f} dB, {seconds:.2f} s: {best}"
        )


def _calcium(decay: float, count: int = 96, side: int = 144) -> tuple[Tensor, Tensor, Tensor]:
    """Return a movie's flux, its cells' footprints, and the frames in which each cell fires."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((side, side))
    centres = [rng.uniform(-4, 4, 2) + 24 * np.array(c) + 12 for c in np.ndindex(6, 6)]
    gaps = [np.hypot(rows - row, columns - column) for row, column in centres]
    cells = np.stack([np.exp(-((gap / rng.uniform(2.5, 6)) ** 4)) for gap in gaps])
    fires = rng.random((count, len(cells))) < 0.03
    fires[:2] = False
    fires[1:] &= ~fires[:-1]
    traces = fires * rng.uniform(2, 8, fires.shape)
    for frame in range(1, count):
        traces[frame] += decay * traces[frame - 1]
    flux = 1.8 + np.einsum("tn,nhw->thw", 1 + traces, cells)
    return torch.from_numpy(flux).float(), torch.from_numpy(cells).float(), torch.from_numpy(fires)


def transients(_: Path) -> None:
    """A calcium movie of 2 photons a pixel, blind: the gain, peaks kept, and peaks shown early."""
    for decay in (0.0, 0.7):
        flux, cells, fires = _calcium(decay)
        counts = torch.poisson(flux, torch.Generator().manual_seed(0))

        def traces(movie: Tensor, cells: Tensor = cells) -> Tensor:
            return torch.einsum("thw,nhw->tn", movie, cells) / cells.square().sum((1, 2))

        truth = traces(flux)
        peaks = (traces(counts) - truth.amin(0))[fires].sum()
        for quality in ("fast", "balanced"):
            for name, axis in (("alone", None), ("in time", 0)):
                result = tp.denoise(counts[:, None], None, quality, time_axis=axis)[:, 0]
                gain = (
                    10 * ((counts - flux).square().mean() / (result - flux).square().mean()).log10()
                )
                kept = (traces(result) - truth.amin(0))[fires].sum() / peaks
                early = (traces(result) - truth)[fires.roll(-1, 0)].sum() / peaks
                print(f"decay {decay}, {quality}, {name}: +{gain:.2f} dB, {kept:.1%}, {early:+.1%}")


def hard(data: Path) -> None:
    """Where time helps less, in grey: PSNR of frames alone, and in time. `balanced`, blind."""
    bus, smooth, snow = (one[..., 40:200, 60:260] for one in _clips(data, False).values())
    still, light = snow[:1].expand_as(snow), torch.ones(16, 1, 1, 1)
    light[5], light[9:] = 1.4, torch.linspace(0.9, 0.2, 7).view(-1, 1, 1, 1)
    unrelated = torch.stack([c[0].flip(a) for c in (bus, smooth, snow) for a in ([], [1], [2])])
    pattern = with_noise(torch.zeros_like(snow[:1]), SIGMA / 2, 9)
    cases = {
        name: (clean, with_noise(clean, SIGMA))
        for name, clean in {
            "still": still,
            "a cut": torch.cat([bus[:8], snow[8:]]),
            "unrelated frames": unrelated,
            "two frames": snow[:2],
            "a flash and a fade": (light * snow).clamp(max=255),
        }.items()
    }
    twice = torch.arange(32) // 2
    cases["each frame twice"] = snow[twice], with_noise(snow, SIGMA)[twice]
    for name, clean in (("still", still), ("moving", snow)):
        cases[f"{name}, fixed pattern"] = clean, with_noise(clean, SIGMA * 0.75**0.5) + pattern
        for crf in ("23", "30") if shutil.which("ffmpeg") else ():
            coded = _ffmpeg(with_noise(clean, SIGMA / 2), *H264, crf)
            cases[f"{name}, sigma 10, H.264 at CRF {crf}"] = clean, coded
    for name, (clean, noisy) in cases.items():
        results = noisy, tp.denoise(noisy), tp.denoise(noisy, time_axis=0)
        print(f"{name}:", *(f"{_psnr(one, clean):.2f}" for one in results), flush=True)


def _panning(count: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    scene = np.kron(rng.integers(60, 190, (48, 80, 3), np.uint8), np.ones((24, 32, 1), np.uint8))
    noise = rng.normal(0, 10, (1400, 2200, 3)).clip(-50, 50).astype(np.int8).view(np.uint8)
    for frame in range(count):
        top, left = rng.integers(280, size=2)
        yield scene[:1080, frame % 640 :][:, :1920] + noise[top:, left:][:1080, :1920]


def _stream(count: int) -> None:
    started = time.perf_counter()
    done = sum(1 for _ in tp.denoise_stream(_panning(count), 10, "fast", channel_axis=-1))
    peak = memory("VmHWM") / 1024
    print(f"{done} frames: {time.perf_counter() - started:.1f} s, {peak:.2f} GiB", flush=True)


def streaming(_: Path) -> None:
    """RGB frames of 1080p through `denoise_stream` at `fast`, each length in a new process."""
    for count in (60, 600):
        command = [sys.executable, "-c", f"import video; video._stream({count})"]
        subprocess.run(command, cwd=Path(__file__).parent, check=True)


if __name__ == "__main__":
    run_sections(__doc__, clips, peers, transients, hard, streaming)
