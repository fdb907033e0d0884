"""Training a refinement network on simulations, from random weights."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from torchpatch.estimation.weights import loaded
from torchpatch.methods.progressive.refinement import FORMAT, SIZES, VERSION, Refinement, save
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.tones import Clipped
from torchpatch.ops.filters import box_mean
from torchpatch.reporting import share
from torchpatch.reporting import steps as each_step
from torchpatch.storing import replacing
from torchpatch.tasks.denoising import estimate_noise
from torchpatch.training.examples import Example, crops, from_pair, log_error
from torchpatch.training.loop import Plan, descend
from torchpatch.training.recipes.resuming import fingerprint
from torchpatch.training.recipes.weights import writing_weights
from torchpatch.training.simulation.scenes import (
    Picture,
    between,
    crop,
    cut_out,
    ordinary,
    photographs,
    single,
)
from torchpatch.training.simulation.shots import Shot, shoot

SIDE = 144  # Of a simulated picture. The noise's estimate needs that many pixels.
GREY_WEIGHTS = single([[0.3], [0.59], [0.11]])
LEAST_NOISE = 0.7 / 255  # With less, a shot's error is mostly that of its rounding.
# An average of many such frames keeps its bias too, and light that is measured must keep its mean.
SCORED_ON_THE_MEAN = ("camera", "grain", "stabilised")
MOST_ERROR = (
    3.0  # In sigmas. Beyond it the noise's estimate failed, which is not the network's job.
)
CHUNK = 250  # So many shots are stored together.

log = logging.getLogger("torchpatch")


def fit(
    pictures: Sequence[Path],
    output: Path,
    seed: int,
    *,
    size: str,
    kinds: Mapping[str, float],
    qualities: Mapping[str, float],
    shots: int,
    steps: int,
    curriculum: int,
    rate: float,
    batch: int,
    side: int,
    start: Path | None = None,
) -> Path:
    """Simulate examples, train on them, and return the file of weights.

    Args:
        pictures: Folders of clean photographs.
        output: The folder for the examples, the checkpoint and the weights.
        seed: Of the examples, the first weights and the crops.
        size: The network's.
        kinds: Each simulation's share of the shots.
        qualities: The share of each quality's passes.
        shots: How many pictures to simulate.
        steps: Of gradient descent.
        curriculum: In so many first steps the pilots are made worse, less and less.
        rate: The learning rate.
        batch: The crops in a step.
        side: Their side.
        start: A file of weights to go on from. None starts from random ones.
    """
    if size not in SIZES:
        raise ValueError(f"size must be one of {', '.join(SIZES)}, got {size!r}")
    network = untrained(size, seed)
    if start is not None:
        stored = loaded(partial(Refinement, size), start, (FORMAT, VERSION))
        network.load_state_dict(dict(stored.named_buffers()))
    photos, examples = cache(lambda: photographs(*pictures)), []
    names = [file.name for folder in pictures for file in sorted(folder.glob("*.png"))]
    source = hashlib.sha256(repr((names, seed, dict(kinds), dict(qualities))).encode()).hexdigest()
    with share(0, 0.1):
        for first in each_step(range(0, shots, CHUNK)):
            numbers = range(first, min(first + CHUNK, shots))
            path = output / f"examples-{source[:8]}-{numbers.start}-{numbers.stop}.pt"
            if not path.exists():
                rngs = (np.random.default_rng([seed, 1, number]) for number in numbers)
                made = (simulated(photos(), g, draw(g, kinds), draw(g, qualities)) for g in rngs)
                with replacing(path) as unfinished:
                    torch.save([(*e.scene, *e[1:]) for own in made for e in own], unfinished)
            rows = torch.load(path, weights_only=True)
            examples += [Example(Scene(*row[:5]), *row[5:]) for row in rows]
    examples = [one for one in examples if _usable(one, side)]
    if not examples:
        raise ValueError(f"none of the {shots} shots gave an example with a side of {side}")
    log.info("Training the %s network on %d examples", size, len(examples))
    identity = f"{size} {source} {shots} {rate} {batch} {side} {curriculum}"
    identity += "" if start is None else f" {fingerprint((), start)}"
    plan = Plan(
        steps, seed=seed, warm_up=200, checkpoint=output / "checkpoint.pt", identity=identity
    )
    plan = replace(plan, boost=curriculum)  # Worse pilots give clearer gradients.
    with share(0.1, 1):
        train(network, examples, plan, rate, batch, side, curriculum)
    with writing_weights(path := output / f"{size}.safetensors") as unfinished:
        save(network, unfinished)
    return path


def _usable(example: Example, side: int) -> bool:
    error = example.target.square().mean() / example.scene.sigma.square().mean()
    return min(example.target.shape[2:]) >= side and bool(error < MOST_ERROR**2)


def simulated(photos: Sequence[Picture], rng: Generator, kind: str, quality: str) -> list[Example]:
    """Return the examples from one shot: of `"gaussian"` noise that is given, or else blind."""
    if kind == "gaussian":
        return from_pair(*_with_white_noise(photos, rng), quality)
    shot = shoot(photos, rng, SIDE, [kind])
    if (shot.noisy - shot.truth).std() < LEAST_NOISE:
        return []
    noise = estimate_noise(shot.noisy)
    # That layer undoes the clipping of fine noise, so the network must not put it back.
    target = shot.noiseless if isinstance(noise, Clipped) else target_of(shot)
    return from_pair(shot.noisy, target, noise, quality)


def target_of(shot: Shot) -> Tensor:
    """Return what the networks are trained to make of a shot."""
    on_mean = shot.kind in SCORED_ON_THE_MEAN or (shot.kind == "phone" and len(shot.noisy) == 1)
    return shot.truth if on_mean else shot.noiseless


def _with_white_noise(photos: Sequence[Picture], rng: Generator) -> tuple[Tensor, Tensor, White]:
    if (kind := rng.random()) < 0.2:
        scene = ordinary(photos, rng, SIDE)
    else:
        zoom = 1.0 if rng.random() < 0.3 else between(rng, 0.3, 1.3)
        scene = (crop if kind < 0.4 else cut_out)(photos, rng, SIDE, zoom)
    scene = scene @ GREY_WEIGHTS if rng.random() < 0.6 else scene
    clean = torch.from_numpy(single(scene).transpose(2, 0, 1).copy())
    sigma = between(rng, *((12, 55) if rng.random() < 0.7 else (3, 90))) / 255
    noise = torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
    return clean + sigma * noise, clean, White(sigma)


def draw(rng: Generator, shares: Mapping[str, float]) -> str:
    """Draw a name, with chances in proportion to the shares."""
    chances = np.array(list(shares.values()), float)
    return list(shares)[rng.choice(len(shares), p=chances / chances.sum())]


def untrained(size: str, seed: int) -> Refinement:
    """Return a network that corrects nothing yet, with each residual block near the identity."""
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(seed)
        network = Refinement(size)
        for name, layer in network.named_modules():
            if isinstance(layer, nn.Conv2d):
                gain = {"enter": 1.5, "second": 0.45, "fine": 0, "smooth": 0, "context": 0}
                fan_in = layer.weight[0].numel()
                layer.weight.normal_(0, gain.get(name.rpartition(".")[2], 1) * fan_in**-0.5)
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


class _Muon(torch.optim.Muon):
    """Torch's Muon, which takes only matrices, for convolutions whose channels are last."""

    def __init__(self, weights: Sequence[Tensor], rate: float) -> None:
        self._pairs = [(weight, _matrix(weight.detach())) for weight in weights]
        matrices = [matrix for _, matrix in self._pairs]
        super().__init__(matrices, rate, 0.2, adjust_lr_fn="match_rms_adamw")

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for weight, matrix in self._pairs:
            assert weight.grad is not None
            matrix.grad = _matrix(weight.grad)
        super().step()


def _matrix(weight: Tensor) -> Tensor:
    return weight.permute(0, 2, 3, 1).view(len(weight), -1)


def _with_worse_pilot(batch: Example, rng: Generator, most: float) -> Example:
    """Move each pilot towards a plain blur of the data, and add noise, by up to this share.

    The passes' errors are nearly all unpredictable, so a new network finds no gradient in them.
    Worse pilots first teach it to denoise, which made it gain five times as much in a short run.
    """
    scene = batch.scene
    first, second = torch.from_numpy(rng.standard_normal((2, *scene.data.shape), np.float32))
    blurring, noise = most * torch.from_numpy(rng.random((2, len(first), 1, 1, 1), np.float32))
    # Fresh noise keeps the network from undoing the blend.
    blurred = box_mean(box_mean(scene.data + 0.5 * scene.sigma * first, (3, 3)), (3, 3))
    pilot = scene.pilot.lerp(blurred, (2 * blurring).clamp(max=1))
    pilot = pilot + 0.3 * noise * scene.sigma * second
    target = batch.target + scene.pilot - pilot
    return batch._replace(scene=scene._replace(pilot=pilot), target=target)


def train(
    network: Refinement,
    examples: Sequence[Example],
    plan: Plan,
    rate: float,
    batch: int,
    side: int,
    curriculum: int,
) -> None:
    """Lower the loss on batches of crops, half of them grey if half of the examples are."""
    inner = [
        p
        for n, p in network.named_parameters()
        if p.ndim == 4 and n.split(".")[0] not in ("fine", "smooth", "context")
    ]
    others = [p for p in network.parameters() if not any(p is one for one in inner)]
    optimisers = [_Muon(inner, rate), torch.optim.Adam(others, rate / 2, (0.9, 0.98))]
    grey = [one for one in examples if one.target.shape[1] == 1]
    colour = [one for one in examples if one.target.shape[1] == 3]
    of_grey = round(batch * len(grey) / len(examples))

    def loss(rng: Generator) -> Tensor:
        # The loop seeds each step's generator with the plan's seed and the step's number.
        total, step = torch.zeros(()), rng.bit_generator.seed_seq.entropy[1]  # type: ignore[attr-defined]
        for own, count in ((grey, of_grey), (colour, batch - of_grey)):
            if count:
                chosen = crops(own, rng, count, side)
                if step < curriculum:
                    chosen = _with_worse_pilot(chosen, rng, 1 - step / curriculum)
                with torch.autocast("cpu", torch.bfloat16):
                    correction = network(chosen.scene)
                total = total + log_error(correction, chosen) * count / batch
        return total

    descend(list(network.parameters()), optimisers, loss, plan)
