"""Running one method on one task, picture by picture, so that it can resume."""

import json
import logging
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchpatch import __version__, io
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.mixing import evidence_of
from torchpatch.engine.parts import pose
from torchpatch.engine.restorer import Restorer
from torchpatch.engine.stages.validate import validate
from torchpatch.experiments import datasets, metrics, selection
from torchpatch.experiments.configuration import build, build_method, choose_device
from torchpatch.experiments.fingerprints import digest, of_named_files
from torchpatch.experiments.records import FILE_NAME, VIEWS, Record, Score, view_path
from torchpatch.experiments.sequences import Frames
from torchpatch.experiments.simulations import Denoising, SingleShot, Trial
from torchpatch.io.display import to_bytes

LIBRARIES = ("torch", "numpy", "numba", "kornia")
VIEW_RANGE = 64.0  # The residual's view spans this much around zero, the uncertainty's half of it.
TRIAL_SIDE = 32
DARKEST_PEAK, OVERSHOOT = 16, 64  # Beyond these, a picture is hardly meant for 0 to 255.

log = logging.getLogger("torchpatch")


def _tiny_trial(config: DictConfig) -> Trial:
    clean = datasets.packaged("camera")[:, 100 : 100 + TRIAL_SIDE, 200 : 200 + TRIAL_SIDE]
    return build(config.task)(clean, 0)


def check(config: DictConfig) -> None:
    """Find what would make a run fail, without doing its work."""
    method, trial = build_method(config), _tiny_trial(config)
    choose_device(config)
    selection.select(config.data, _frames(build(config.task)))
    if not isinstance(method, Restorer):
        if not isinstance(build(config.task), Denoising):
            raise ValueError(
                f"{config.method._target_} is not a tp.Restorer, so it can only denoise"
            )
    elif trial.seen[0].time_axis is not None:
        if not method._follows_time():
            raise ValueError(f"{type(method).__name__} cannot use time: set task.time=false")
    elif all(seen.noise is not None for seen in trial.seen):
        evidence = evidence_of(validate(trial.seen, 2).captures)
        pose(evidence, evidence.units(), method)


def _frames(task: object) -> int | None:
    return task.frames if isinstance(task, Frames) else None


def _describe(node: Any) -> str:
    settings = [f"{k}={v}" for k, v in node.items() if v is not None and not k.startswith("_")]
    return node["_target_"].rpartition(".")[2] + (f"({', '.join(settings)})" if settings else "")


def run(config: DictConfig) -> Record:
    """Score every picture that is not scored yet, and store the result after each."""
    plain: Any = OmegaConf.to_container(config, resolve=True)
    plain = {key: value for key, value in plain.items() if key not in ("output", "experiment")}
    label = " ".join(
        _describe(plain[key]) for key in ("task", "method", "aggregation") if plain[key]
    )
    name = "-".join(re.sub(r"\(.*?\)", "", label).split())
    folder = Path(config.output) / f"{name}-{digest(json.dumps(plain, sort_keys=True).encode())}"
    io.check_output(folder / FILE_NAME, overwrite=True)
    versions = {"torchpatch": __version__, "python": platform.python_version()}
    record = Record(
        label, plain, versions | {name: version(name) for name in LIBRARIES}, config.seed
    )
    done = Record.load(folder).pictures if (folder / FILE_NAME).exists() else []

    task, device, method = build(config.task), choose_device(config), build_method(config)
    method = method.to(device) if isinstance(method, torch.nn.Module) else method
    sources = selection.select(config.data, _frames(task))
    if isinstance(method, Restorer) and len(done) < len(sources) and device.type == "cpu":
        _tiny_trial(config).restored(method)  # Keeps loading the loops out of the times.
    files = of_named_files([plain[key] for key in ("task", "method", "aggregation")])
    for index, source in enumerate(sources):
        whole, seed = source.load(), config.seed + index
        _check_range(whole, source.name, isinstance(task, SingleShot) and task.stops is None)
        clean = selection.prepare(whole, config.data)
        pixels = clean.contiguous().numpy().tobytes()
        key = digest(pixels + repr((source.name, seed)).encode() + files)
        score = next((score for score in done if score.key == key), None)
        views: dict[str, Tensor] = {}
        if score is None:
            score, views = _score(method, task(clean.to(device), seed), source.name, key)
        record.pictures.append(score)
        record.complete = index == len(sources) - 1
        if views or record.complete:
            with io.Outputs(overwrite=True) as outputs:
                record.save(folder, outputs)
                for view, values in views.items():
                    path = view_path(folder, score, view)
                    outputs.add(path, io.encode(_viewable(values), path))
    return record


def _check_range(picture: Tensor, name: str, irradiance: bool) -> None:
    low, high = float(picture.min()), float(picture.max())
    if not irradiance and (low < -OVERSHOOT or not DARKEST_PEAK < high < 255 + OVERSHOOT):
        message = "%s spans %.4g to %.4g, but sigma and PSNR are for 0 to 255: its scores mislead"
        log.warning(message, name, low, high)


@torch.no_grad()
def _score(method: Any, trial: Trial, name: str, key: str) -> tuple[Score, dict[str, Tensor]]:
    started, first = time.perf_counter(), trial.seen[0]
    if isinstance(method, Restorer):
        result = trial.restored(method)
    else:
        result = Restoration(method(first.data[None], first.noise and first.noise.sigma)[0])
    image, truth = result.image.cpu(), trial.truth.cpu()
    seconds = time.perf_counter() - started
    views = [trial.before / 255, image / 255, 0.5 + (image - truth) / VIEW_RANGE]
    if result.variance is not None:
        views.append(result.variance.mean(-3, keepdim=True).sqrt() * 2 / VIEW_RANGE)
    # A clip gets the mean of its frames' scores, and shows its middle frame.
    pairs = list(zip(image, truth, strict=True)) if truth.ndim == 4 else [(image, truth)]
    views = [view[len(view) // 2] if view.ndim == 4 else view for view in views]
    psnr = fmean(min(metrics.psnr(*pair), 999.0) for pair in pairs)  # JSON has no infinity.
    score = Score(name, key, psnr, fmean(metrics.ssim(*pair) for pair in pairs), seconds)
    return score, dict(zip(VIEWS, views, strict=False))


def _viewable(values: Tensor) -> io.Picture:
    shown = values if len(values) == 3 else values[:1]
    return io.Picture(to_bytes(shown.permute(1, 2, 0).cpu().numpy()))
