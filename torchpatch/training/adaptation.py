"""Adapting the default method's refinement network to a user's own pictures."""

import hashlib
import logging
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.backends.devices import Device, move, usable
from torchpatch.backends.settings import front_door, mixed_precision
from torchpatch.engine.settings import count
from torchpatch.estimation.weights import copied, placed, plain_tensors
from torchpatch.methods.progressive import refinement
from torchpatch.methods.progressive.adapted import TRAITS, Adapted, traits
from torchpatch.methods.progressive.bayes import NETWORKS, VIEWS, ProgressiveBayes
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.reporting import reached, share
from torchpatch.training.captures import Clean, Scenes, Source, sources_of
from torchpatch.training.dataset import Dataset, prepare
from torchpatch.training.examples import Example, crops, log_error
from torchpatch.training.loop import Plan, descend
from torchpatch.training.validation import BestState, HeldOut, Report, Score

MINUTES = 5.0
PREPARING = 0.15  # Of the progress bar.
RATE = 2e-4  # Adam's. From half to four times as much, 300 steps gain the same to 0.1 dB.
BATCH, SIDE, SIDE_STEP = 8, 96, 16  # The crops of a step. Smaller pictures give smaller crops.
WARM_UP = 20
ENOUGH_WHITE = 0.15  # A smaller share of the examples teaches too little about white noise.
ANY_NOISE = 1e3  # Traits are logarithms, so none comes near this.

log = logging.getLogger("torchpatch")


class TrainedBayes(ProgressiveBayes):
    """A `ProgressiveBayes` from `torchpatch.train`, with the `report` of what that gained."""

    report: Report


def train(
    scenes: Scenes,
    clean: Clean = None,
    steps: int | None = None,
    *,
    sigma: Sigma = None,
    quality: str = "balanced",
    channel_axis: int | None = None,
    device: Device = None,
    minutes: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> TrainedBayes:
    """Adapt the default denoiser to a camera or a microscope, starting from the shipped weights.

    A fifth of the data is held out. If training gains nothing there, the shipped weights are kept.

    Args:
        scenes: A list. Each scene is one noisy picture, grey or RGB, or a list of noisy repeats of
            the same view. Sizes may differ between scenes. A batch is a scene for each picture.
        clean: For each scene, the picture without noise in the same units, or None.
        steps: The steps of gradient descent, in place of `minutes`. With them, a run repeats.
        sigma: The noise, as it will be given in use: for all scenes, or a list with one for each.
            None measures it in each picture.
        quality: That of the method. The network learns the errors of this quality's passes.
        channel_axis: The channels' axis, if they do not come before space.
        device: Where to compute. None is where the first picture is.
        minutes: The time to spend. None is five, unless `steps` is given.
        seed: Of the split, the crops and any drawn noise.
        checkpoint: A file that is written every half minute and at Ctrl-C. If it exists, training
            goes on from it.

    Returns:
        A `ProgressiveBayes` with the network, and with a `report` of the gain. Its `save_weights`
        writes a file for `weights=`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> repeats = [0.5 + 0.1 * torch.randn(64, 64) for _ in range(2)]
        >>> method = tp.train([repeats], steps=2, quality="fast")
        >>> method.report.steps, method(repeats[0]).shape
        (2, torch.Size([64, 64]))
    """
    plan = plan_of(steps, minutes, seed, checkpoint)
    method = adapt(sources_of(scenes, clean, sigma, channel_axis), quality, plan, device)
    log.log(logging.INFO if method.report.improved else logging.WARNING, "%s", method.report)
    return method


def plan_of(
    steps: int | None, minutes: float | None, seed: int, checkpoint: str | os.PathLike[str] | None
) -> Plan:
    """Check a user's budget, seed and checkpoint."""
    if steps is not None and minutes is not None:
        raise ValueError(f"give steps or minutes, not both: got {steps!r} and {minutes!r}")
    minutes = MINUTES if minutes is None else minutes
    if not isinstance(minutes, Real) or not 0 < minutes < math.inf:
        raise ValueError(f"minutes must be a positive number, got {minutes!r}")
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    if path and (path.is_dir() or not os.access(path.absolute().parent, os.W_OK)):
        raise ValueError(f"checkpoint must be a file in a folder that can be written, got {path}")
    steps = None if steps is None else count(steps, "steps", 0)
    return Plan(steps, 60 * float(minutes), count(seed, "seed", 0), WARM_UP, path)


@front_door
def adapt(sources: Sequence[Source], quality: str, plan: Plan, device: Device) -> TrainedBayes:
    """Do as `train` does, for scenes that are loaded one at a time."""
    start, method = time.monotonic(), TrainedBayes(quality)
    with torch.inference_mode(False), torch.no_grad():
        with share(0, PREPARING):
            dataset = prepare(sources, method, usable(device), plan.seed)
        first, is_shipped = _first_network(dataset, quality)
        # However long the passes took, the descent gets half of the time.
        seconds = max(plan.seconds - (time.monotonic() - start), plan.seconds / 2)
        plan = replace(plan, seconds=seconds, identity=_identity(dataset, first, quality, plan))
        kinds = ", ".join(f"{number} as {kind}" for kind, number in dataset.kinds.items())
        log.info("Training the %s network. Scenes: %s", first.size, kinds)
        with share(PREPARING, 1):
            network, method.report = _descended(first, dataset, method, plan)
    if not method.report.improved and NETWORKS[quality][0] is None:
        # It does as the shipped weights do on any noise, so it has nothing to warn of.
        network.seen += network.seen.new_tensor([[-ANY_NOISE], [ANY_NOISE]])
    if method.report.improved or is_shipped:
        method._adapt(network)
    reached(1)
    return method


def _first_network(dataset: Dataset, quality: str) -> tuple[Adapted, bool]:
    """Return the network to start from, and whether it treats the examples as the shipped ones do.

    A quality that ships no network for white noise starts from its other one, which is as fast as
    its users expect. That network has no effect on white noise until it has been trained on some.
    """
    examples, (for_white, for_measured) = dataset.examples, NETWORKS[quality]
    white = sum(not one.measured for one in examples) / len(examples)
    size = for_white if for_white and white > 0.5 else for_measured
    with plain_tensors():
        tensors = {name: one.clone() for name, one in refinement.shipped(size).named_buffers()}
        on_white, seen = torch.tensor(float(size == for_white)), torch.zeros(2, len(TRAITS))
        network = Adapted.of(tensors | {"on_white": on_white, "seen": seen})
    found = torch.cat([traits(one.scene) for one in examples]).cpu()
    network.seen.copy_(torch.stack([found.amin(0), found.amax(0)]))
    return network, for_white is None or white in (0, 1)


def _identity(dataset: Dataset, first: Adapted, quality: str, plan: Plan) -> str:
    weights = hashlib.sha256(first.enter.weight.contiguous().numpy().tobytes()).hexdigest()
    return f"{quality} {plan.seed} {dataset.digest} {weights}"


def _descended(
    first: Adapted, dataset: Dataset, method: ProgressiveBayes, plan: Plan
) -> tuple[Adapted, Report]:
    """Return the best state of a descent from `first`, on the CPU."""
    like, views = dataset.training[0].target, VIEWS[method.quality]
    live, trial = (copied(first, lambda one: move(one, like.device).clone()) for _ in range(2))
    if fmean(not one.measured for one in dataset.training) >= ENOUGH_WHITE:
        live.on_white.fill_(1)

    def shipped(scene: Scene) -> Tensor:
        if name := NETWORKS[method.quality][bool(scene.spectrum.any())]:
            return placed(method.refinements[name], like)(scene, views)
        return torch.zeros_like(scene.pilot)

    held_out = HeldOut(list(dataset.held_out.values()), shipped, dataset.by_scene)

    def score(state: Sequence[Tensor]) -> Score:
        for own, given in zip(trial.buffers(), state, strict=True):
            own.copy_(given)
        found = held_out.score(lambda scene: trial(scene, views))
        log.debug("held out: %s dB", " ".join(f"{gain:+.2f}" for gain in found.gains))
        return found

    origin = [one.clone() for one in trial.buffers()]
    best = BestState(origin, list(live.buffers()), score, len(dataset.held_out))
    weights = [one.requires_grad_() for name, one in live.named_buffers() if "." in name]
    optimiser, groups = torch.optim.Adam(weights, RATE, (0.9, 0.99)), _by_shape(dataset.training)
    steps = descend(weights, [optimiser], lambda rng: _loss(live, groups, rng), plan, best)
    for own, kept in zip(first.buffers(), best.best, strict=True):
        own.copy_(kept.cpu())
    gains = dict(zip(dataset.held_out, best.gains.tolist(), strict=True))
    return first, Report(gains, best.improved, dataset.by_scene, steps)


def _by_shape(examples: Sequence[Example]) -> dict[tuple[int, int], list[Example]]:
    """Group the examples by their channels and the side of their crops."""
    groups: dict[tuple[int, int], list[Example]] = {}
    for one in examples:
        _, channels, *space = one.target.shape
        groups.setdefault((channels, min(SIDE, *space) // SIDE_STEP * SIDE_STEP), []).append(one)
    return groups


def _loss(network: Adapted, groups: dict[tuple[int, int], list[Example]], rng: Generator) -> Tensor:
    sizes, losses = np.array([len(own) for own in groups.values()]), []
    numbers = rng.multinomial(BATCH, sizes / sizes.sum()).tolist()
    for ((_, side), own), number in zip(groups.items(), numbers, strict=True):
        if number:
            batch = crops(own, rng, number, side)
            with mixed_precision(batch.target.device):
                correction = network(batch.scene)
            losses.append(log_error(correction, batch) * (number / BATCH))
    return torch.stack(losses).sum()
