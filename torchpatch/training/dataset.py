"""A bounded sample of a user's scenes, split into what is trained on and what is held out."""

import hashlib
import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.engine.capture import sampled
from torchpatch.engine.parts import fit_scene
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.normalise import normalise
from torchpatch.engine.stages.screen import screen
from torchpatch.engine.stages.tile import Entry
from torchpatch.engine.stages.validate import validate
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share, steps
from torchpatch.training.captures import Captures, Source, Unsuitable
from torchpatch.training.examples import Example
from torchpatch.training.repeats import nearest_others
from torchpatch.training.targets import Box, Piece, Target

# The examples hold at most so many pixels, which take about 600 MB in colour. Minutes of training
# on a CPU see each of them a few times.
MOST_PIXELS, MOST_SCENES, MOST_INPUTS = 6_000_000, 96, 4
PIECE_SIDE, SMALL_PIECE = 512, 192  # The most, and the least that a large picture is cut into.
LEAST_SIDE = 48  # This leaves 32 pixels to train on, beside the narrowest strip that is held out.
LEAST_STRIP = 16
HELD_OUT = 0.2
# With fewer scenes, one that is held out says little about the others, so each gives a strip.
ENOUGH_SCENES = 10
MOST_REFUSED = 0.25  # If more of a scene's pieces do not fit their targets, the rest is in doubt.

log = logging.getLogger("torchpatch")


@dataclass
class Dataset:
    """Examples to train on, and targets to check with.

    Attributes:
        training: The examples, all with weights.
        held_out: The targets of each scene that has any, by its name.
        by_scene: Whether whole scenes are held out, and not a strip of each.
        kinds: How many scenes of each kind were used.
        digest: It changes with the pictures and their noise.
    """

    training: list[Example] = field(default_factory=list)
    held_out: dict[str, list[Target]] = field(default_factory=dict)
    by_scene: bool = False
    kinds: Counter[str] = field(default_factory=Counter)
    digest: str = ""

    @property
    def examples(self) -> list[Example]:
        """All of them, trained on or not."""
        return self.training + [one.example for own in self.held_out.values() for one in own]


def prepare(
    sources: Sequence[Source], method: ProgressiveBayes, device: torch.device | None, seed: int
) -> Dataset:
    """Denoise pieces of the scenes, and find their targets. Unsuitable scenes are left out."""
    rng, dataset, digest = np.random.default_rng([seed, 0, 1]), Dataset(), hashlib.sha256()
    chosen = sorted(rng.permutation(len(sources))[:MOST_SCENES].tolist())
    if len(chosen) < len(sources):
        log.warning("Only %d of the %d scenes are used, at random", len(chosen), len(sources))
    scenes, refusals = dict[str, list[Target]](), list[str]()
    for name, load in steps([sources[index] for index in chosen]):
        try:
            captures = load()
            device = device or captures.frames[0].device
            scenes[name] = _targets(captures, MOST_PIXELS // len(chosen), method, device, rng)
        except Unsuitable as reason:
            refusals.append(f"{name}: {reason}")
            continue
        except (ValueError, TypeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{name}: {error}") from error
        dataset.kinds[captures.kind] += 1
        digest.update(_fingerprint(captures))
    if not scenes:
        others = f" (and {len(refusals) - 1} more scenes are unsuitable)" * (len(refusals) > 1)
        raise ValueError(f"nothing can be learned from {refusals[0]}{others}")
    for refusal in refusals:
        log.warning("Left out %s", refusal)
    dataset.digest, dataset.by_scene = digest.hexdigest(), len(scenes) >= ENOUGH_SCENES
    _split(scenes, dataset, rng)
    return dataset


def _fingerprint(captures: Captures) -> bytes:
    """Describe the input, since what is computed from it may round otherwise on another machine."""
    clean = [] if captures.clean is None else [captures.clean]
    grids = list(map(_thumbnail, (*captures.frames[:MOST_INPUTS], *clean)))
    noise = captures.noise and (type(captures.noise), getattr(captures.noise, "sigma", None))
    return repr((len(captures.frames), captures.kind, noise, grids)).encode()


def _thumbnail(picture: Tensor) -> bytes:
    """Return a hash of a grid of some 256 x 256 samples, dense enough to show sparse photons."""
    down, across = (max(length // 256, 1) for length in picture.shape[1:])
    return hashlib.sha256(picture[:, ::down, ::across].cpu().double().numpy().tobytes()).digest()


def _split(scenes: dict[str, list[Target]], dataset: Dataset, rng: Generator) -> None:
    """Move the scenes into the data set, one by one, so that memory does not hold them twice."""
    # Neighbours in a folder tend to be alike, so an even spread of scenes covers most kinds.
    count = round(HELD_OUT * len(scenes))
    held = ((np.arange(count) + rng.random()) * len(scenes) / max(count, 1)).astype(int)
    for index, name in enumerate(list(scenes)):
        targets = scenes.pop(name)
        if not dataset.by_scene:
            boxes = [_strips(*one.example.target.shape[2:]) for one in targets]
            each = list(zip(targets, boxes, strict=True))
            dataset.training += [one.cut(wide).example for one, (wide, _) in each]
            dataset.held_out[name] = [one.cut(narrow) for one, (_, narrow) in each]
        elif index in held:
            dataset.held_out[name] = targets
        else:
            dataset.training += [one.example for one in targets]


def _strips(height: int, width: int) -> tuple[Box, Box]:
    """Cut across the longer side. Repeats have one shape, so all lose the same part of a scene."""
    length, whole = max(height, width), slice(None)
    edge = length - max(round(HELD_OUT * length), LEAST_STRIP)
    wide, narrow = slice(edge), slice(edge, None)
    return ((whole, wide), (whole, narrow)) if width >= height else ((wide, whole), (narrow, whole))


def _targets(
    captures: Captures, pixels: int, method: ProgressiveBayes, device: torch.device, rng: Generator
) -> list[Target]:
    """Return the targets of one scene, with about so many pixels at most."""
    count, (_, height, width) = len(captures.frames), captures.frames[0].shape
    if min(height, width) < LEAST_SIDE:
        raise Unsuitable(f"it has {height} x {width} pixels, and needs {LEAST_SIDE} a side")
    if captures.kind == "repeats" and _has_copies(captures.frames):
        raise Unsuitable("two of its repeats hold the same noise, as copies do")
    # An example is of one frame, or of a single picture with one of two opposite draws.
    each = 2 if captures.kind == "single pictures" else 1
    rounds = MOST_INPUTS // 2 if each == 2 else min(count, MOST_INPUTS)
    rounds = max(min(rounds, pixels // (each * min(SMALL_PIECE**2, height * width))), 1)
    boxes = _boxes(height, width, pixels // (rounds * each), rng)
    inputs = np.unique(np.linspace(0, count - 1, rounds).round().astype(int)).tolist()
    found, blank, refused = list[list[Target]](), list[Unsuitable](), list[Unsuitable]()
    for index in steps(inputs):
        for box, piece in _pieces(captures, index, boxes, method, device, blank):
            try:
                found.append(_of_piece(piece, captures, index, box, rounds, rng))
            except Unsuitable as reason:
                refused.append(reason)
    if not found or len(refused) > MOST_REFUSED * (len(refused) + len(found)):
        raise (refused + blank)[0]
    targets = [one for own in found for one in own]
    if (least := min(min(one.example.target.shape[2:]) for one in targets)) < LEAST_SIDE:
        raise Unsuitable(f"it was enlarged from {least} pixels a side, and needs {LEAST_SIDE}")
    return targets


def _has_copies(frames: Sequence[Tensor]) -> bool:
    """A copy among many repeats puts too little of a capture's noise into its target to be seen."""
    return len(set(map(_thumbnail, frames))) < len(frames)


def _of_piece(
    piece: Piece, captures: Captures, index: int, box: Box, rounds: int, rng: Generator
) -> list[Target]:
    """Return the targets of the box of one frame."""

    def cut(picture: Tensor) -> Tensor:
        return move(picture[(..., *box)], piece.restored.image.device)

    if captures.clean is not None:
        return list(piece.against_clean(cut(captures.clean)))
    if others := nearest_others(index, len(captures.frames)):
        return list(piece.against_repeats([cut(captures.frames[other]) for other in others]))
    return [target for _ in range(rounds) for target in piece.recorrupted(rng)]


def _boxes(height: int, width: int, pixels: int, rng: Generator) -> list[Box]:
    """Return random cells of a grid over a picture, with so many pixels in all at most."""
    # Several small pieces show more of a large scene than one large piece does.
    side = PIECE_SIDE if height * width <= pixels else max(math.isqrt(pixels // 8), SMALL_PIECE)

    def spans(length: int) -> list[slice]:
        count = math.ceil(length / min(side, PIECE_SIDE))
        # Edges at multiples of eight keep a sensor's or JPEG's grid where it is in the picture.
        edges = [length * n // count // 8 * 8 for n in range(count)]
        return [slice(*pair) for pair in pairwise([*edges, length])]

    cells = list(product(spans(height), spans(width)))
    wanted = max(len(cells) * pixels // (height * width), 1)
    return [cells[index] for index in sorted(rng.permutation(len(cells))[:wanted])]


def _pieces(
    captures: Captures,
    index: int,
    boxes: Sequence[Box],
    method: ProgressiveBayes,
    device: torch.device,
    refusals: list[Unsuitable],
) -> Iterator[tuple[Box, Piece]]:
    """Yield pieces of a frame, in the noise model and the units that the whole frame gets in use.

    A piece that is blank, or that no network would refine, only adds to the refusals.
    """
    seen = Observation(captures.frames[index], noise=captures.noise, channel_axis=0)
    given = validate([seen], 2, device).captures
    with arithmetic_for(method, given[0].data), share(0, 0):
        screening = screen(given, method)
        whole = estimate(screening.parts[0], method).captures
        fits, invalid = fit_scene(sampled(whole), method), screening.invalid
    for box in steps(boxes):
        with arithmetic_for(method, given[0].data), share(0, 0):
            (batch,) = normalise([Entry(0, None, fits)], [whole[0].cropped([0], [box])], method)
            try:
                piece = Piece(batch, None if invalid is None else invalid[(..., *box)], method)
            except Unsuitable as reason:
                refusals.append(reason)
                continue
        with share(0, 0):
            yield box, piece
