"""Training the noise-estimation network on simulations, from random weights."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.noise.features import BLOCK, block_features
from torchpatch.estimation.noise.network import (
    FORMAT,
    OCTAVES,
    VERSION,
    WEIGHTS,
    NoiseNetwork,
    Prediction,
)
from torchpatch.estimation.weights import loaded
from torchpatch.ops.dct import cosine_basis
from torchpatch.reporting import share
from torchpatch.reporting import steps as each_step
from torchpatch.training.loop import Plan, descend
from torchpatch.training.recipes.resuming import fingerprint, kept
from torchpatch.training.recipes.weights import writing_weights
from torchpatch.training.simulation.observations import randn
from torchpatch.training.simulation.scenes import Picture, photographs
from torchpatch.training.simulation.shots import Shot, shoot

SIDE, CHUNK = 160, 2000  # Of a shot; and so many are stored together.
TRIMMED, JITTER = 3, 0.015  # Blocks cut from a side, and the noise on each feature.
HARMLESS = 0.4 / 255  # The noise that a clean picture is said to have.
POOLS = (3, 3, 5, 7)  # Blocks along a side that each octave's true energy is averaged over.
KINDS = ("white", "photons")  # In the order of `Prediction`.
CHANNEL_WEIGHTS = (2.0, 0.5, 0.5)

log = logging.getLogger("torchpatch")


def fit(
    pictures: Sequence[Path],
    output: Path,
    seed: int,
    *,
    shots: int,
    steps: int,
    rate: float,
    batch: int,
    start: Path | None = None,
) -> Path:
    """Simulate examples, train on them, and return the file of weights.

    Args:
        pictures: Folders of clean photographs.
        output: The folder for the examples, the checkpoint and the weights.
        seed: Of the examples, the first weights and the batches.
        shots: How many pictures to simulate.
        steps: Of gradient descent.
        rate: The learning rate.
        batch: The examples in a step.
        start: A file of weights to go on from. None starts from random ones.
    """
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = NoiseNetwork()
    if start is not None:
        network.load_state_dict(
            dict(loaded(NoiseNetwork, start, (FORMAT, VERSION)).named_buffers())
        )
    photos, source, chunks = photographs(*pictures), fingerprint(pictures, seed), []
    with share(0, 0.5):
        for first in each_step(range(0, shots, CHUNK)):
            numbers = range(first, min(first + CHUNK, shots))
            path = output / f"examples-{source}-{numbers.start}-{numbers.stop}.safetensors"
            chunks.append(kept(path, partial(examples, photos, seed, numbers)))
    data = {key: torch.cat([chunk[key] for chunk in chunks]) for key in chunks[0]}
    log.info("Training the noise network on %d examples", shots)
    identity = fingerprint((), source, shots, rate, batch, start)
    plan = Plan(
        steps, seed=seed, warm_up=100, checkpoint=output / "checkpoint.pt", identity=identity
    )
    with share(0.5, 1):
        train(network, data, plan, rate, batch)
    halves = {name: one.half() for name, one in network.state_dict().items()}
    with writing_weights(path := output / WEIGHTS.name) as unfinished:
        save_file(halves, unfinished, {"format": FORMAT, "version": VERSION})
    return path


def true_sigmas(shot: Shot) -> Tensor:
    """Return `(rows, columns, channels, OCTAVES)`, from the noise's Haar details."""
    low = torch.tensordot(cosine_basis(len(shot.noisy), shot.noisy), shot.noisy - shot.truth, 1)
    grid, powers = low.shape[1] // BLOCK, []
    for octave in range(OCTAVES):
        # Every position is used, so that JPEG's grid does not matter.
        padded = functional.pad(low, (0, 1, 0, 1), mode="reflect")
        mean, square = (functional.avg_pool2d(p, 2, 1) for p in (padded, padded.square()))
        power = functional.adaptive_avg_pool2d((square - mean.square()) * 4 / 3, grid)
        pool = POOLS[octave]
        powers.append(functional.avg_pool2d(power, pool, 1, pool // 2, count_include_pad=False))
        low = 2 * mean[:, ::2, ::2]
    return torch.stack(powers, -1).clamp(min=0).sqrt().movedim(0, 2)


def example(shot: Shot) -> dict[str, Tensor]:
    """Return a shot's features, and what the network should predict from them."""
    (features, statistics), sigmas = block_features(shot.noisy[None]), true_sigmas(shot)
    floor = HARMLESS if shot.kind == "clean" else min(HARMLESS, float(sigmas.mean()) / 5 + 1e-7)
    target = (sigmas.hypot(torch.tensor(floor)) / statistics.unit.item()).log().clamp(-6, 6)
    return {
        "features": features[0].half(),
        "target": target.expand(-1, -1, 3, -1).half(),
        "weights": torch.tensor(CHANNEL_WEIGHTS if len(shot.noisy) > 1 else (3.0, 0, 0)) / 3,
        "kind": torch.tensor([float(shot.kind == name) for name in KINDS]),
    }


def examples(photos: Sequence[Picture], seed: int, numbers: range) -> dict[str, Tensor]:
    """Return a batch of the examples with these numbers."""
    made = [example(shoot(photos, np.random.default_rng([seed, 1, n]), SIDE)) for n in numbers]
    return {key: torch.stack([one[key] for one in made]) for key in made[0]}


def _varied(data: dict[str, Tensor], rng: Generator, count: int) -> dict[str, Tensor]:
    """Return examples that are cropped, mirrored and jittered, so that none is learned by heart."""
    chosen = torch.from_numpy(rng.integers(len(data["kind"]), size=count))
    batch = {key: values[chosen].float() for key, values in data.items()}
    (top, left), side = rng.integers(TRIMMED + 1, size=2), SIDE // BLOCK - TRIMMED
    mirrored = [axis for axis in (1, 2) if rng.random() < 0.5]
    for key in ("features", "target"):
        batch[key] = batch[key][:, top : top + side, left : left + side].flip(mirrored)
    jitter = JITTER * randn(rng, count, 1, 1, batch["features"].shape[3])
    batch["features"] = batch["features"] + jitter * (batch["features"] != 0)
    return batch


def error(prediction: Prediction, batch: dict[str, Tensor]) -> Tensor:
    """Return the loss: the errors of the levels, of the uncertainty and of the kinds."""
    gaps = functional.smooth_l1_loss(
        prediction.log_sigma, batch["target"], reduction="none", beta=0.1
    )
    levels = (gaps.mean(-1) * batch["weights"][:, None, None]).sum(-1)
    uncertainty = functional.mse_loss(prediction.uncertainty, levels.detach())
    logits = torch.stack([prediction.white, prediction.photons], 1)
    kinds = functional.binary_cross_entropy_with_logits(logits, batch["kind"])
    return levels.mean() + 0.3 * uncertainty + 0.2 * kinds


def train(
    network: NoiseNetwork, data: dict[str, Tensor], plan: Plan, rate: float, batch: int
) -> None:
    """Train with Muon on the inner matrices, which needs far fewer steps than Adam alone."""
    matrices = [p for p in network.parameters() if p.ndim == 2 and min(p.shape) > 16]
    others = [p for p in network.parameters() if not any(p is matrix for matrix in matrices)]
    optimisers = [
        torch.optim.Muon(matrices, rate, weight_decay=0.05, momentum=0.92),
        torch.optim.AdamW(others, rate / 4, (0.9, 0.98), weight_decay=0.01),
    ]

    def loss(rng: Generator) -> Tensor:
        chosen = _varied(data, rng, batch)
        return error(network(chosen["features"]), chosen)

    descend(list(network.parameters()), optimisers, loss, plan)
