"""Train the noise-estimation network on simulations. It takes about an hour on one core.

    python scripts/fits/noise_network.py FOLDER WORK

FOLDER is the gb82 image set. WORK keeps the examples and a checkpoint, from which a run goes on.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
import torch
from safetensors.torch import load_file, save_file
from scenes import photographs
from simulator import Shot, shoot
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
from torchpatch.ops.dct import cosine_basis

SIDE, SHARD, BATCH = 160, 2000, 16
TRIMMED, JITTER = 3, 0.015  # Blocks cut from a side, and the noise on each feature.
HARMLESS = 0.4 / 255  # The noise that a clean picture is said to have.
POOLS = (3, 3, 5, 7)  # Blocks along a side that each octave's true energy is averaged over.
KINDS = ("white", "photons")  # In the order of `Prediction`.
CHANNEL_WEIGHTS = (2.0, 0.5, 0.5)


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


def examples(folder: Path, work: Path, shards: int) -> dict[str, Tensor]:
    """Simulate the shards that `work` lacks, and return all."""
    photos, files = photographs(folder), [work / f"{n}.safetensors" for n in range(shards)]
    for seed, file in enumerate(files):
        if not file.exists():
            rng = np.random.default_rng(seed)
            made = [example(shoot(photos, rng, SIDE)) for _ in range(SHARD)]
            save_file({key: torch.stack([one[key] for one in made]) for key in made[0]}, file)
    loaded = [load_file(file) for file in files]
    return {key: torch.cat([shard[key] for shard in loaded]) for key in loaded[0]}


def varied_batch(data: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return examples that are cropped, mirrored and jittered, so that none is learned by heart."""
    chosen = torch.randint(len(data["kind"]), (BATCH,))
    batch = {key: values[chosen].float() for key, values in data.items()}
    top, left = torch.randint(TRIMMED + 1, (2,)).tolist()
    side = SIDE // BLOCK - TRIMMED
    mirrored = [axis for axis in (1, 2) if torch.rand(()) < 0.5]
    for key in ("features", "target"):
        batch[key] = batch[key][:, top : top + side, left : left + side].flip(mirrored)
    jitter = JITTER * torch.randn(BATCH, 1, 1, batch["features"].shape[3])
    batch["features"] = batch["features"] + jitter * (batch["features"] != 0)
    return batch


def losses(prediction: Prediction, batch: dict[str, Tensor]) -> Tensor:
    """Return the errors of the levels, of the uncertainty and of the kinds."""
    gaps = functional.smooth_l1_loss(
        prediction.log_sigma, batch["target"], reduction="none", beta=0.1
    )
    error = (gaps.mean(-1) * batch["weights"][:, None, None]).sum(-1)
    uncertainty = functional.mse_loss(prediction.uncertainty, error.detach())
    logits = torch.stack([prediction.white, prediction.photons], 1)
    kinds = functional.binary_cross_entropy_with_logits(logits, batch["kind"])
    return torch.stack([error.mean(), 0.3 * uncertainty, 0.2 * kinds])


def train(data: dict[str, Tensor], checkpoint: Path, steps: int, rate: float) -> NoiseNetwork:
    """Train with Muon on the inner matrices, which needs far fewer steps than Adam alone."""
    network, first = NoiseNetwork(), 0
    matrices = [p for p in network.parameters() if p.ndim == 2 and min(p.shape) > 16]
    others = [p for p in network.parameters() if not any(p is matrix for matrix in matrices)]
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0.01)
    if checkpoint.exists():
        weights, first = torch.load(checkpoint)
        network.load_state_dict(weights)
    running = torch.zeros(3)
    for step in range(first, steps):
        batch = varied_batch(data)
        parts = losses(network(batch["features"]), batch)
        network.zero_grad()
        parts.sum().backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            now = rate * min((step + 1) / 100, 1.3 * (1 - step / steps) + 0.01, 1)
            adam.param_groups[0]["lr"] = now / 4
            adam.step()
            muon_step(matrices, momenta, now)
            running.lerp_(parts.detach(), 0.005)
        if (step + 1) % 500 == 0:
            print(step + 1, running.numpy().round(4), flush=True)
            torch.save((network.state_dict(), step + 1), checkpoint)
    return network


@torch.no_grad()
def muon_step(matrices: list[Tensor], momenta: list[Tensor], rate: float) -> None:
    """Move along the momentum's nearest orthogonal matrix. Torch's own is slow without bfloat16."""
    for matrix, momentum in zip(matrices, momenta, strict=True):
        update = matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.08), 0.92)
        update = update / (update.norm() + 1e-12)
        for _ in range(5):
            gram = update @ update.T
            update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
        matrix.mul_(1 - 0.05 * rate).sub_(update, alpha=rate)


def main() -> None:
    """Simulate, train and store."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("work", type=Path)
    parser.add_argument("--shards", type=int, default=19, help=f"of {SHARD} examples each")
    parser.add_argument("--steps", type=int, default=24_000)
    parser.add_argument("--rate", type=float, default=0.008)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    torch.manual_seed(0)
    arguments.work.mkdir(parents=True, exist_ok=True)
    data = examples(arguments.folder, arguments.work, arguments.shards)
    network = train(data, arguments.work / "checkpoint.pt", arguments.steps, arguments.rate)
    weights = {key: values.half() for key, values in network.state_dict().items()}
    save_file(weights, WEIGHTS, {"format": FORMAT, "version": VERSION})


if __name__ == "__main__":
    main()
