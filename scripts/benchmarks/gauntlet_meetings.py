"""Seeded meetings of a scene, a noise, a blemish, a task and a dtype, each with its right value.

The right value is the same call on the data without the blemish, told the true noise model.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gauntlet_scenes as scenes
import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

import torchpatch as tp

SHORT, WORSE = 2.0, 0.5  # In dB: under the right value by this is a miss; under the input, harm.
PERFECT = 50.0  # Beyond this PSNR, differences do not count.
SPACES = {1: (3072,), 2: (112, 128), 3: (16, 40, 40)}
SCENES = {
    1: ["signal"],
    2: [*["photograph"] * 3, "cells", "stars", "drawing", "text", "terrain"],
    3: ["cells", "stars"],
}
TASKS = {1: ["denoise", "deblur", "inpaint"], 3: ["denoise", "deblur", "inpaint"]}
TASKS[2] = [*TASKS[1], "upscale", "demosaic", "fuse"]
NOISES = [
    "white",
    "white",
    "photon",
    "photon",
    "correlated",
    "periodic",
    "speckle",
    "rician",
    "none",
]
BLEMISHES = ["none", "none", "hot pixels", "tracks", "dead lines", "surround", "padding"]
BLEMISHES += ["fill value", "burnt-in text", "lamp", "saturation"]
# For each dtype: the data's black level, and the range of its scene.
RANGES = {"uint8": (24, 180), "uint16": (400, 3000), "int16": (-800, 2000), "float16": (0.2, 1)}
RANGES |= {"float32": (0, 1), "float64": (30000, 50)}
FRAMES = 4


class Noisy(NamedTuple):
    """Data in a scene's units, the same without interference, and its true model in any units."""

    data: np.ndarray
    plain: np.ndarray
    model: Callable[[float, float], Any]  # Takes the black level and the range.


def gaussian(width: float, ndim: int) -> np.ndarray:
    """Return a Gaussian kernel."""
    reach = int(np.ceil(3 * width))
    kernel = np.exp(-((np.indices((2 * reach + 1,) * ndim) - reach) ** 2).sum(0) / (2 * width**2))
    return kernel / kernel.sum()


def add_noise(kind: str, signal: np.ndarray, ndim: int, rng: Generator) -> Noisy:
    """Return a signal with noise of this kind and a random strength."""
    sigma, normal = 10 ** rng.uniform(-2, -1), rng.standard_normal((2, *signal.shape))
    if np.iscomplexobj(signal):
        data = signal + 2 * sigma * (normal[0] + 1j * normal[1])
        return Noisy(data, data, lambda _, span: 8**0.5 * sigma * span)
    if kind == "photon":
        gain = signal.mean() / 10 ** rng.uniform(-1, 2.5)
        data = gain * rng.poisson(signal.clip(0) / gain)
        return Noisy(
            data, data, lambda black, span: tp.noise.PoissonGaussian(gain * span, 0, black)
        )
    if kind == "correlated":
        kernel = gaussian(rng.uniform(0.5, 1.1), ndim)
        kernel = kernel / np.linalg.norm(kernel)
        grain = ndimage.convolve(normal[0], kernel[(None,) * (signal.ndim - ndim)], mode="wrap")
        data = signal + sigma * grain
        return Noisy(
            data, data, lambda _, span: tp.noise.Correlated.from_kernel(kernel, sigma * span)
        )
    if kind == "speckle":
        looks = 10 ** rng.uniform(0.3, 1.7)
        data = signal * rng.gamma(looks, 1 / looks, signal.shape)
        return Noisy(
            data, data, lambda b, s: tp.noise.Speckle(looks**-0.5, b, level=b + s * signal.mean())
        )
    if kind == "rician":
        data = np.hypot(signal + sigma * normal[0], sigma * normal[1])
        return Noisy(data, data, lambda _, span: tp.noise.Rician(sigma * span))
    sigma *= kind != "none"
    data = plain = signal + sigma * normal[0]
    if kind == "periodic":
        steps = rng.uniform(0.05, 0.3, ndim) * rng.choice([-1, 1], ndim)
        phase = np.tensordot(steps, np.indices(signal.shape[-ndim:]), 1) + rng.random()
        data = plain + rng.uniform(1, 3) * sigma * np.sin(2 * np.pi * phase)
    return Noisy(data, plain, lambda _, span: sigma * span)


def add_blemish(
    kind: str, data: np.ndarray, ndim: int, black: float, span: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return blemished data as floats, and the pixels that it spoilt. It is fixed to the sensor."""
    space, high = data.shape[-ndim:], black + span * rng.uniform(2, 20)
    index, hit, value = np.indices(space), np.zeros(space, bool), high
    across = [(axis + 0.5) / length - 0.5 for axis, length in zip(index, space, strict=True)]
    if kind == "hot pixels":
        hit = rng.random(space) < 10 ** rng.uniform(-3.3, -2.3)
    elif kind == "tracks":
        for _ in range(4):
            way = rng.standard_normal(ndim)
            path = (
                rng.random(ndim) * space
                + np.arange(rng.integers(3, 12))[:, None] * way / abs(way).max()
            )
            hit[tuple(path.astype(int).clip(0, np.array(space) - 1).T)] = True
        value = black + (high - black) * rng.uniform(0.7, 1.3, space)
    elif kind == "dead lines":
        hit, value = np.isin(index[-1], rng.integers(4, space[-1] - 4, 2)), 0
    elif kind == "surround":
        hit, value = sum(axis**2 for axis in across[-2:]) > rng.uniform(0.33, 0.48) ** 2, 0
    elif kind == "padding":
        hit = across[-1] + rng.uniform(0, 0.4) * across[0] > rng.uniform(0.15, 0.35)
        value = 0
    elif kind == "fill value":
        hit = scenes.field(rng, space, 4) > 2.2
        value = rng.choice([-9999.0, -3.4e38, 9.97e36])
    elif kind == "burnt-in text":
        hit[...], value = scenes.letters(rng, space[-2:], 1, smooth=False) > 0, black + 1.25 * span
    elif kind == "lamp":
        centre = rng.uniform(-0.35, 0.35, ndim)
        hit = sum((axis - at) ** 2 for axis, at in zip(across, centre, strict=True)) < 0.06**2
        value = black + 3 * (high - black) + 0.02 * span * rng.standard_normal(data.shape)
    elif kind == "saturation":
        value = np.quantile(data, rng.uniform(0.9, 0.98))
        return data.clip(max=value), (data >= value).reshape(-1, *space).any(0)
    return np.where(hit, value, data), hit


def stored(data: np.ndarray, dtype: str) -> torch.Tensor:
    """Return data as a sensor or a file of this dtype would hold it."""
    if np.iscomplexobj(data):
        return torch.from_numpy(data.astype("c8"))
    whole = np.issubdtype(dtype, np.integer)
    limits = np.iinfo(dtype) if whole else np.finfo(dtype)
    return torch.from_numpy(
        (data.round() if whole else data).clip(limits.min, limits.max).astype(dtype)
    )


class Task(NamedTuple):
    """How a scene is measured, how it is restored, and how the data looks without restoring."""

    measure: Callable[[np.ndarray], np.ndarray]
    restore: Callable[[torch.Tensor, Any], torch.Tensor]
    naive: Callable[[np.ndarray], np.ndarray]


def task_named(name: str, space: tuple[int, ...], rng: Generator) -> Task:
    """Return a task with random settings."""
    ndim = len(space)

    def same(data: np.ndarray) -> np.ndarray:
        return data

    if name == "deblur":
        kernel = gaussian(rng.uniform(0.8, 1.6), ndim)
        if ndim == 2 and rng.random() < 0.5:
            blur = tp.operators.Blur.motion(int(rng.integers(5, 12)) | 1, angle=rng.uniform(0, 180))
            kernel = blur.kernel.numpy()
        return Task(
            lambda x: ndimage.convolve(x, kernel[None]),
            lambda y, sigma: tp.deblur(y, kernel, sigma, ndim=ndim),
            same,
        )
    if name == "inpaint":
        gaps = rng.random(space) < 0.3 if rng.random() < 0.5 else scenes.field(rng, space, 2) > 1.3
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        return Task(
            same,
            lambda y, sigma: tp.inpaint(y, torch.from_numpy(gaps), sigma, ndim=ndim),
            lambda y: y[(..., *nearest)],
        )
    if name == "upscale":
        return Task(
            lambda x: x.reshape(len(x), space[0] // 2, 2, -1, 2).mean((2, 4)),
            lambda y, sigma: tp.upscale(y, 2, sigma),
            lambda y: y.repeat(2, 1).repeat(2, 2),
        )
    if name == "demosaic":
        colours = (np.indices(space) % 2).sum(0) == np.arange(3)[:, None, None]
        tent = np.outer([1, 2, 1], [1, 2, 1])[None]
        return Task(
            lambda x: (x * colours).sum(0)[None],
            lambda y, sigma: tp.demosaic(y, "RGGB", sigma),
            lambda y: ndimage.convolve(y * colours, tent) / ndimage.convolve(1.0 * colours, tent),
        )
    if name == "fuse":
        return Task(lambda x: np.stack([x] * FRAMES), tp.fuse, lambda y: y[0])
    return Task(same, lambda y, sigma: tp.denoise(y, sigma, ndim=ndim), same)


class Outcome(NamedTuple):
    """PSNRs of the input, the blind result and the right value, and what was said."""

    given: float
    got: float
    right: float
    said: list[str]

    @property
    def missed(self) -> bool:
        """Whether the result is far under the right value, or is an error."""
        return not self.got >= self.right - SHORT

    @property
    def harmed(self) -> bool:
        """Whether the result is worse than the input, without a word."""
        return not self.got >= self.given - WORSE and not self.said


@dataclass(frozen=True)
class Meeting:
    """One case, which its seed decides."""

    seed: int
    ndim: int
    scene: str
    noise: str
    blemish: str
    task: str
    dtype: str

    @classmethod
    def of(cls, seed: int) -> "Meeting":
        """Draw a meeting. Half are denoising, and each holds only what can meet in one file."""
        rng = np.random.default_rng([seed, 0])

        def pick(names: list[str]) -> str:
            return str(rng.choice(names))

        ndim = int(rng.choice([1, 2, 3], p=[0.1, 0.8, 0.1]))
        scene, noise, blemish = pick(SCENES[ndim]), pick(NOISES), pick(BLEMISHES)
        task, dtype = "denoise" if rng.random() < 0.4 else pick(TASKS[ndim]), pick(list(RANGES))
        if task == "denoise" and ndim == 2 and rng.random() < 0.16:
            scene = pick(["bands", "interferogram"])
        if scene == "interferogram":
            noise, dtype = "white", "float32"
            blemish = pick(["none", "hot pixels", "surround", "padding"])
        if ndim == 1 and blemish in ("burnt-in text", "tracks"):
            blemish = "hot pixels"
        scene = "photograph" if task == "demosaic" else scene
        return cls(seed, ndim, scene, noise, blemish, task, dtype)

    def __str__(self) -> str:
        fields = self.task, f"{self.ndim}-d {self.scene}", self.noise, self.blemish, self.dtype
        return f"{self.seed}: {', '.join(fields)}"

    def data(self) -> "Prepared":
        """Simulate the data."""
        rng, space = np.random.default_rng([self.seed, 1]), SPACES[self.ndim]
        options = {"colour": True} if self.task == "demosaic" else {}
        clean = getattr(scenes, self.scene)(rng, space, **options)
        task = task_named(self.task, space, rng)
        noisy = add_noise(self.noise, task.measure(clean), self.ndim, rng)
        black, span = RANGES[self.dtype]
        if self.noise in ("photon", "speckle", "rician"):  # Their zero has a meaning.
            black = 0
        if np.issubdtype(self.dtype, np.integer):  # An exposure is set to keep the data in range.
            span = min(span, (np.iinfo(self.dtype).max - black) / noisy.plain.max())
        spoilt, hit = add_blemish(
            self.blemish, black + span * noisy.data, self.ndim, black, span, rng
        )
        if self.task == "upscale":
            hit = hit.repeat(2, 0).repeat(2, 1)
        plain, spoilt = (stored(y, self.dtype) for y in (black + span * noisy.plain, spoilt))
        return Prepared(
            task, black + span * clean, spoilt, plain, noisy.model(black, span), ~hit, span
        )

    def run(self) -> Outcome:
        """Restore the data blind, and find the right value."""
        case = self.data()
        with Heard() as said:
            try:
                got = case.psnr(case.task.restore(case.spoilt, None).numpy())
            except (ValueError, ArithmeticError, RuntimeError) as error:
                got = float("nan")
                said.append(f"stops: {error}")
        with Heard():
            right = case.psnr(case.task.restore(case.plain, case.model).numpy())
        wide = case.spoilt.numpy().astype(case.truth.dtype)
        return Outcome(case.psnr(case.task.naive(wide)), got, right, said)


class Prepared(NamedTuple):
    """A meeting's task and truth, its data with and without the blemish, and how to score it."""

    task: Task
    truth: np.ndarray
    spoilt: torch.Tensor
    plain: torch.Tensor
    model: Any
    scored: np.ndarray
    peak: float

    def psnr(self, image: np.ndarray) -> float:
        """Return the PSNR over the pixels that the blemish spared."""
        error = np.mean(abs(image - self.truth)[..., self.scored] ** 2) / self.peak**2
        return min(float(-10 * np.log10(error + 1e-30)), PERFECT)


class Heard(logging.Handler):
    """Collects the warnings of a block, both Python's and the log's."""

    def __enter__(self) -> list[str]:
        self.said, self.catching = [], warnings.catch_warnings(action="always")
        self.catching.__enter__()
        warnings.showwarning = lambda message, *_: self.said.append(str(message))
        self.setLevel(logging.WARNING)
        logging.getLogger("torchpatch").addHandler(self)
        return self.said

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a record's message."""
        if not record.getMessage().startswith("Compiling"):
            self.said.append(record.getMessage())

    def __exit__(self, *error: Any) -> None:
        logging.getLogger("torchpatch").removeHandler(self)
        self.catching.__exit__(*error)
