"""The directional mixture, refitted to each small region of a picture that is not measured whole.

One mixture for a large region cannot follow stripes that bend, and adds nothing to a good first
guess. Here a Gaussian describes one or two dozen similar patches, so its mean carries the pixels
that one of them knows over to the others.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.mixtures import PatchSource, split_by
from torchpatch.aggregation.posteriors import Estimates, Posteriors, SharedGaussians
from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import cholesky, running_sum, take
from torchpatch.backends.interface import Pairs
from torchpatch.engine.problem import Problem
from torchpatch.models.mixture.directional import of_variance_one
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.scoring import Components, Samples, scorer_for
from torchpatch.ops.patches import Patches

# Chosen on train_cc0, with and without added stripes.
REGION_SIDE = {1: 512, 2: 56, 3: 14}
INERTIA = 20.0  # How many patches the start counts as, in the shared Gaussians.
LEVEL_VARIANCE = 0.3  # Of a patch's mean about the pilot's, over the variance of its Gaussian.
FLAT, SHAPE_NOISE = 1e-3, 0.01  # The variance of a flat patch; the noise of one of variance one.
DETAIL = 0.02  # The variance of fine detail, in a picture of variance one.
SHARED_PATCHES, BAND_REGIONS = 20_000, 32
SHIFTS = (0.618, 0.414, 0.732)  # Of a region's side, each round: no border stays in place.


class _Grouping(NamedTuple):
    """The patches above which a Gaussian is halved, and how many the shared Gaussian counts as."""

    most_members: int
    inertia: float


AMONG_GAPS, WHEN_MIXED = _Grouping(32, 3.0), _Grouping(16, 0.5)


class _Fitted(NamedTuple):
    """Gaussians of equally many patches, `(Gaussians, members, ...)`, and those patches' means."""

    corners: Tensor
    labels: Tensor
    estimates: Tensor
    covariances: Tensor


class RefittedShapes:
    """The directional mixture, which each call refits to a pilot by a round of MAP-EM."""

    def __init__(self, problem: Problem, patches: Patches) -> None:
        self.problem, self.patches = problem, patches
        self.start = self.mixture = of_variance_one(len(problem.data), patches.size, problem.data)

    @torch.no_grad()
    def __call__(self, pilot: Tensor) -> Components:
        """Return the new mixture. Patches are scaled to variance one: only shapes count."""
        patches, start = self.patches, self.start
        source = PatchSource(patches, pilot, pilot.new_zeros(()), pilot)
        stride = max(
            round((math.prod(patches.counts) / SHARED_PATCHES) ** (1 / self.problem.ndim)), 3
        )
        values = source.read(patches.corners(patches.grid(stride)))[0].values
        shapes, labels = _select(self.mixture, values, self.problem)
        members = shapes.new_zeros(len(labels), len(start.weights)).scatter_(1, labels[:, None], 1)
        em = EM(self.problem.backend, zero_mean=True)
        own = em.statistics(None, Samples(shapes, shapes.new_zeros(())), members)
        _, *moments = own.merged(Statistics(torch.full_like(own.counts, INERTIA), *start[1:]))
        self.mixture = Components(start.weights, *moments)
        return self.mixture


def open_variance(problem: Problem) -> Tensor:
    """Return the white noise that would leave as much fine detail unknown as mixed data does."""
    assert problem.system is not None
    probe = problem.system.probe()
    left = (probe * problem.system.unmeasured(probe, DETAIL)).mean().clamp(1e-6, 0.99)
    return (DETAIL * left / (1 - left)).expand_as(probe[0])


@dataclass
class LocalPosteriors(Posteriors):
    """The posteriors of a picture's patches, each under one Gaussian of its region.

    Attributes:
        problem: The problem, which has missing pixels or mixes them.
        source: The data and each pixel's noise, or a whole picture and this round's level.
        pilot: The last estimate, which the Gaussians are fitted to.
        shapes: The directional mixture, from `RefittedShapes`.
        corners: Which patches to use.
        turn: Shifts the regions.
        noise_variance: What the measurements leave open at each pixel.
    """

    problem: Problem
    source: PatchSource
    pilot: Tensor
    shapes: Components
    corners: Tensor
    turn: int
    noise_variance: Tensor

    def __post_init__(self) -> None:
        self.patches, self.data = self.source.patches, self.source.data
        self.shares_noise = False

    def _regions(self) -> tuple[Tensor, int]:
        side, labels, count = REGION_SIDE[self.problem.ndim], self.corners.new_zeros(()), 1
        for length, shift in zip(self.data.shape[1:], SHIFTS, strict=False):
            along = (
                torch.arange(length, device=labels.device) + int(self.turn * shift * side) % side
            )
            parts = length // side + 2
            labels, count = labels[..., None] * parts + along // side, count * parts
        return take(labels, self.corners), count

    def _fits(self) -> Iterator[_Fitted]:
        regions, count = self._regions()
        kinds, pilot = len(self.shapes.weights), self.pilot.detach()
        most, inertia = AMONG_GAPS if self.problem.system is None else WHEN_MIXED
        guides = PatchSource(self.patches, pilot, pilot.new_zeros(()), pilot)
        both, bands = torch.stack([self.corners, regions], 1), -(-count // BAND_REGIONS)
        for band in filter(len, split_by(both, regions // BAND_REGIONS, bands)):
            corners, guide = band[:, 0], guides.read(band[:, 0])[0].values
            labels = _select(self.shapes, guide, self.problem)[1]  # (3)
            for members in _halved(band[:, 1] % BAND_REGIONS * kinds + labels, guide, most):
                size, own = members.shape[1], guide[members]
                mean = own.sum(1, keepdim=True) / (size + 1)  # (4), leaning on the shared Gaussian.
                centred = own - mean
                power = centred.square().mean((1, 2), keepdim=True)
                shared = inertia * power * self.shapes.covariances[labels[members[:, 0]]]
                covariance = shared.baddbmm(centred.mT, centred) / (size + inertia)
                if self.problem.system is None:
                    covariance = covariance.addcmul(power, self._levels, value=LEVEL_VARIANCE)
                estimates = self._estimates(corners[members], mean, covariance)
                yield _Fitted(corners[members], labels[members], estimates, covariance)

    @cached_property
    def _levels(self) -> Tensor:
        """The covariance of a patch that is constant in each channel."""
        pixels = math.prod(self.patches.size)
        return torch.block_diag(*[self.data.new_ones(pixels, pixels)] * len(self.data))

    def _estimates(self, corners: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the linear estimates (2) of `(Gaussians, members)` patches."""
        (values, noise), level = self.source.read(corners.flatten())
        if noise.ndim:  # The data has gaps, so the pilot gives each patch its mean.
            level = self.patches.levels(self.patches.extract(self.pilot, corners.flatten()))
            values = values - level
            patch = torch.arange(corners.numel(), device=corners.device)
            pairs = Pairs(mean[:, 0], covariance, values, noise, patch // corners.shape[1], patch)
            shift = self.problem.backend.condition(pairs, shift=True).shift
            return mean + (shift + level).unflatten(0, corners.shape)
        factor = cholesky(covariance + noise * torch.ones_like(mean[0, 0]).diag()).to(mean)
        scores = torch.cholesky_solve((values.unflatten(0, corners.shape) - mean).mT, factor).mT
        return (values + level).unflatten(0, corners.shape) - noise * scores

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """See `Posteriors.estimates`."""
        for fit in self._fits():
            corners, mean = fit.corners.flatten(), fit.estimates.flatten(0, 1)
            spread = self._variance(corners, fit.labels.flatten(), mean) if variance else None
            yield Estimates(corners, mean, mean.new_ones(()) if spread is None else spread)

    def _variance(self, corners: Tensor, labels: Tensor, estimates: Tensor) -> Tensor:
        """Return what the measured pixels leave open under the shared Gaussians.

        The region's own were fitted to these very estimates, and would be too sure of them.
        """
        by_channel = estimates.unflatten(1, (len(self.data), -1))
        power = by_channel.var(2, correction=0).mean(1, keepdim=True) + FLAT
        noise = self.patches.extract(self.noise_variance, corners)
        relative = noise.where(noise.isfinite(), 0) / power + SHAPE_NOISE
        patch = torch.arange(len(corners), device=corners.device)
        relative = relative.where(noise.isfinite(), torch.inf)
        pairs = Pairs(*self.shapes[1:], torch.zeros_like(estimates), relative, labels, patch)
        found = self.problem.backend.condition(pairs, variance=True).variance
        return (found * power + self.problem.typical_noise() / by_channel.shape[2]).minimum(noise)

    def gaussians(self) -> Iterator[SharedGaussians]:
        """See `Posteriors.gaussians`."""
        noise = self.source.noise_variance.min()
        floor = (FLAT + noise) * torch.ones_like(self.shapes.means[0]).diag()
        for fit in self._fits():
            symmetric = (fit.covariances + fit.covariances.mT) / 2
            yield SharedGaussians(fit.corners, fit.estimates, symmetric + floor)

    def only(self, references: Tensor) -> Posteriors:
        """See `Posteriors.only`."""
        return replace(self, corners=self.patches.corners(references))


def _select(mixture: Components, values: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the patches at variance one, and the likeliest component of each."""
    shapes = values / (values.square().mean(1, keepdim=True) + FLAT).sqrt()
    noise = values.new_full((), SHAPE_NOISE)
    scorer = scorer_for(mixture, noise, problem.backend)
    parts = chunks(len(shapes), scorer.elements_each, shapes.device)
    joints = (scorer.log_joint(Samples(shapes[part], noise)) for part in parts)
    return shapes, torch.cat([joint.argmax(1) for joint in joints])


def _halved(groups: Tensor, values: Tensor, most: int) -> Iterator[Tensor]:
    """Halve large groups along their main axes. Yield those of each size: `(groups, members)`."""
    order = groups.argsort(stable=True)
    sizes = groups.bincount()
    starts = (running_sum(sizes) - sizes).long()
    pending: dict[int, list[Tensor]] = {}
    for size, firsts in enumerate(split_by(starts, sizes, 0)):
        if size and len(firsts):
            pending[size] = [order[firsts[:, None] + torch.arange(size, device=order.device)]]
    while pending:
        size = max(pending)
        members = torch.cat(pending.pop(size))
        if size <= most:
            yield members
            continue
        centred = values[members] - values[members].mean(1, keepdim=True)
        energy = centred.square().sum(2, keepdim=True)
        along = (energy == energy.amax(1, keepdim=True)).to(centred)
        for _ in range(3):  # Power iteration, from the farthest patch.
            along = centred @ torch.nn.functional.normalize(centred.mT @ along, dim=1)
        for half in members.gather(1, along[..., 0].argsort(dim=1, stable=True)).chunk(2, 1):
            pending.setdefault(half.shape[1], []).append(half)
