"""Running one method on one task, picture by picture, so that it can resume."""

import json
import logging
import math
import platform
import re
import time
from collections.abc import Callable
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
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
from torchpatch.experiments import datasets, scoring, selection
from torchpatch.experiments.configuration import (
    Mismatch,
    build,
    build_method,
    choose_device,
    suggestion,
)
from torchpatch.experiments.fingerprints import digest, of_maker
from torchpatch.experiments.records import FILE_NAME, VIEWS, Record, Score, view_path
from torchpatch.experiments.schema import GROUPS, RunConfig
from torchpatch.experiments.scoring import Metric, Outcome
from torchpatch.experiments.selection import Shot
from torchpatch.experiments.sequences import Frames
from torchpatch.experiments.simulations import Denoising, SingleShot, Trial
from torchpatch.io.display import to_bytes
from torchpatch.observation.observation import Observation

LIBRARIES = ("torch", "numpy", "numba", "kornia")
VIEW_RANGE = 64.0  # The residual's view spans this much around zero, the uncertainty's half of it.
TRIAL_SIDE = 32
_ALWAYS = {name: scoring.NAMED[name] for name in ("psnr", "ssim")}
DARKEST_PEAK, OVERSHOOT = 16, 64  # Beyond these, a picture is hardly meant for 0 to 255.

log = logging.getLogger("torchpatch")


def _tiny_trial(config: DictConfig, device: torch.device | None = None) -> Trial:
    clean = datasets.packaged("camera")[:, 100 : 100 + TRIAL_SIDE, 200 : 200 + TRIAL_SIDE]
    return build(config.task)(clean.to(device), 0)


def check(config: DictConfig) -> None:
    """Find what would make a run fail, without doing its work."""
    known = [one.name for one in fields(RunConfig)]
    for key in set(config) - {*known, "hydra"}:
        raise ValueError(f"there is no setting {key!r}{suggestion(str(key), known)}")
    if config.seeding not in ("name", "position"):
        raise ValueError(f"seeding is name or position, got {config.seeding!r}")
    method, trial, task = build_method(config), _tiny_trial(config), build(config.task)
    choose_device(config)
    scoring.metrics_of(config)
    selection.sources_of(config, _frames(task))
    if selection.data_of(config).noisy:
        _check_for_shots(task)
    if not isinstance(method, Restorer):
        if not isinstance(task, Denoising):
            raise Mismatch(f"{config.method._target_} is not a tp.Restorer, so it can only denoise")
    elif trial.seen[0].time_axis is not None:
        if not method._follows_time():
            raise Mismatch(f"{type(method).__name__} cannot use time: set task.time=false")
    elif all(seen.noise is not None for seen in trial.seen):
        evidence = evidence_of(validate(trial.seen, 2).captures)
        try:
            pose(evidence, evidence.units(), method)
        except ValueError as error:
            raise Mismatch(str(error)) from error


def _check_for_shots(task: object) -> None:
    if not isinstance(task, Denoising):
        raise Mismatch(f"real captures are for task=denoise, got {type(task).__name__}")


def _frames(task: object) -> int | None:
    return task.frames if isinstance(task, Frames) else None


def _describe(node: Any) -> str:
    settings = [f"{k}={v}" for k, v in node.items() if v is not None and not k.startswith("_")]
    return node["_target_"].rpartition(".")[2] + (f"({', '.join(settings)})" if settings else "")


def run(
    config: DictConfig,
    cell: dict[str, Any] | None = None,
    reusing: Callable[[Score], object] = lambda _: None,
) -> Record:
    """Score every picture that is not scored yet, and store the result after each.

    `cell` is the run's place in an experiment. `reusing` hears of each stored score that holds.
    """
    plain: Any = OmegaConf.to_container(config, resolve=True)
    plain = {key: value for key, value in plain.items() if key not in ("output", "experiment")}
    task, data, metrics = build(config.task), selection.data_of(config), scoring.metrics_of(config)
    if data.noisy:  # Nothing is added to real captures, so the task's settings mean nothing.
        plain["task"] = {"_target_": plain["task"]["_target_"], "blind": True}
    parts = [plain[key] for key in GROUPS if plain[key]]
    label = " ".join(map(_describe, parts))
    name = "-".join(re.sub(r"\W", "_", part["_target_"].rpartition(".")[2]) for part in parts)
    settings = digest(json.dumps(plain, sort_keys=True).encode())
    folder = Path(config.output).expanduser() / f"{name}-{settings}"
    io.check_output(folder / FILE_NAME, overwrite=True)
    versions = {"torchpatch": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in LIBRARIES}
    record = Record(label, plain, versions, config.seed, seeding=config.seeding, cell=cell or {})
    record.goals = {name: metric.goal for name, metric in metrics.items()}
    done = _stored(folder)
    device, method = choose_device(config), build_method(config)
    made_by = of_maker([*parts, plain["metrics"]], method) + repr(versions).encode()
    method = method.to(device) if isinstance(method, torch.nn.Module) else method
    sources, is_warm = selection.sources_of(config, _frames(task)), False
    for index, source in enumerate(sources):
        seed = (
            config.seed + index if config.seeding == "position" else _seed(config.seed, source.name)
        )
        loaded = source.load()
        whole = [x for x in loaded if x is not None] if isinstance(loaded, Shot) else [loaded]
        _check_range(whole[0], source.name, isinstance(task, SingleShot) and task.stops is None)
        if isinstance(loaded, Shot):
            _check_shot(loaded, source.name, task)
        has_truth = not isinstance(loaded, Shot) or loaded.clean is not None
        record.estimated |= not has_truth
        own = [selection.prepare(one, data) for one in whole]
        pixels = b"".join(repr(one.shape).encode() + one.numpy().tobytes() for one in own)
        key = digest(pixels + repr((source.name, seed)).encode() + made_by)
        score = next((score for score in done if score.key == key), None)
        views: dict[str, Tensor] = {}
        if score is None:
            # This keeps loading the loops out of the times.
            if isinstance(method, Restorer) and not is_warm:
                _tiny_trial(config, device).restored(method)
                is_warm = True
            first = own[0].to(device)
            if isinstance(loaded, Shot):
                trial = Trial([Observation(first, channel_axis=0)], own[-1], first)
            else:
                trial = task(first, seed)
            score, views = _score(
                method, trial, has_truth, metrics, source.title or source.name, key
            )
        else:
            reusing(score)
        record.pictures.append(score)
        record.complete = index == len(sources) - 1
        if views or record.complete:
            with io.Outputs(overwrite=True) as outputs:
                record.save(folder, outputs)
                for view, values in views.items():
                    path = view_path(folder, score, view)
                    outputs.add(path, io.encode(_viewable(values), path))
    return record


def _stored(folder: Path) -> list[Score]:
    """Return the scores in a run's folder. What a newer release wrote is not overwritten."""
    return Record.load(folder).pictures if (folder / FILE_NAME).exists() else []


def _seed(seed: int, name: str) -> int:
    """Return a picture's own seed, which no other picture in the list changes."""
    return int(digest(f"{seed}:{name}".encode("utf-8", "replace"))[:8], 16)


def _check_shot(shot: Shot, name: str, task: object) -> None:
    _check_for_shots(task)
    if shot.clean is not None and shot.clean.shape != shot.noisy.shape:
        shapes = tuple(shot.noisy.shape), tuple(shot.clean.shape)
        raise ValueError(f"{name} has the shape {shapes[0]}, and its truth {shapes[1]}")


def _check_range(picture: Tensor, name: str, irradiance: bool) -> None:
    low, high = float(picture.min()), float(picture.max())
    if not irradiance and (low < -OVERSHOOT or not DARKEST_PEAK < high < 255 + OVERSHOOT):
        message = "%s spans %.4g to %.4g, but sigma and PSNR are for 0 to 255: its scores mislead"
        log.warning(message, name, low, high)


@torch.no_grad()
def _score(
    method: Any, trial: Trial, has_truth: bool, metrics: dict[str, Metric], name: str, key: str
) -> tuple[Score, dict[str, Tensor]]:
    started, first = time.perf_counter(), trial.seen[0]
    if isinstance(method, Restorer):
        result = trial.restored(method)
    else:
        result = Restoration(method(first.data[None], first.noise and first.noise.sigma)[0])
    image, before, truth = result.image.cpu(), trial.before.cpu(), trial.truth.cpu()
    seconds = time.perf_counter() - started
    if image.shape != truth.shape or not image.isfinite().all():
        shapes = tuple(image.shape), tuple(truth.shape)
        raise ValueError(f"{name}: the result must be finite and {shapes[1]}, got {shapes[0]}")
    variance = None if result.variance is None else result.variance.cpu()
    outcome = Outcome(image, variance, truth if has_truth else None, before)
    found = {own: scoring.scored(one, outcome) for own, one in (_ALWAYS | metrics).items()}
    psnr, ssim = found.pop("psnr"), found.pop("ssim")
    score = Score(
        name, key, psnr if has_truth else _estimated_psnr(result, name), ssim, seconds, found
    )
    views = [before / 255, image / 255, 0.5 + (image - truth) / VIEW_RANGE]
    if variance is not None:
        views.append(variance.mean(-3, keepdim=True).sqrt() * 2 / VIEW_RANGE)
    views = [view[len(view) // 2] if view.ndim == 4 else view for view in views]  # Of a clip.
    return score, dict(zip(VIEWS, views, strict=False))


def _estimated_psnr(result: Restoration, name: str) -> float | None:
    found: Any = result.diagnostics
    found = found[0] if isinstance(found, tuple) and found else found
    if (error := getattr(found, "squared_error", None)) is None:
        log.warning("%s has no score: there is no truth, and this method estimates no error", name)
    elif error <= 0:
        log.warning("%s has no score: its squared error is estimated at %.3g", name, error)
    else:
        return 10 * math.log10(255**2 / error)
    return None


def _viewable(values: Tensor) -> io.Picture:
    shown = values if len(values) == 3 else values[:1]
    return io.Picture(to_bytes(shown.permute(1, 2, 0).cpu().numpy()))
