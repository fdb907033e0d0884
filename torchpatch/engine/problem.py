"""One entry of a batch, as the methods see it that take one picture at a time."""

from dataclasses import dataclass

from torch import Tensor

from torchpatch.backends.interface import Backend
from torchpatch.engine.batch import (
    NOISE_FLOOR,
    Correlation,
    Independent,
    NoiseStructure,
    PowerSpectrum,
    ProblemBatch,
)
from torchpatch.engine.batch import Task as Task
from torchpatch.engine.system import LinearSystem

EQUAL = 1.001  # Channels whose noise variances lie within this ratio have the same.


@dataclass(frozen=True)
class Problem:
    """What is known of a `(channels, *space)` picture whose variance is about one.

    Attributes:
        data: Each pixel's measured value, and zero where there is none. Under an operator that
            mixes pixels, a rough first estimate.
        noise_variance: 0-d, or a map that broadcasts to `data`. Under an operator that mixes
            pixels, that of the best-measured pattern.
        backend: The hot loops to use.
        known: Where `data` was measured, or None for everywhere.
        system: The measurements, if they mix pixels.
        correlation: The noise's `(channels, channels, *lags)` correlations, if it has any.
        rough_correlation: Whether those are only an estimate.
        octaves: The noise power spectrum by `(opponent channels, octaves)`, finest first, as
            factors on `noise_variance`. None means that it is white.
        floor: For flux under an operator that mixes pixels, the level that no pixel is under.
        magnitudes: Whether the noise is Rician, with its variance stabilised.
        coarse_colour: Whether `octaves` show little fine noise in the colour differences.
        limits: `(2, channels, 1, ...)`: the black and white of a picture that was clipped after a
            tone curve, each infinite if it is unknown.

    The data's own units are gone: `noise_variance` is in those of `data`, and so is the solution.
    `docs/extending.md` has a method that uses `pull`, which serves every kind of problem.
    """

    data: Tensor
    noise_variance: Tensor
    backend: Backend
    known: Tensor | None = None
    system: LinearSystem | None = None
    correlation: Tensor | None = None
    rough_correlation: bool = False
    octaves: Tensor | None = None
    floor: Tensor | None = None
    magnitudes: bool = False
    coarse_colour: bool = False
    limits: Tensor | None = None

    @classmethod
    def _of(cls, batch: ProblemBatch) -> "Problem":
        """Return the entry of a batch of one."""
        (data,), (noise,), structure = batch.data, batch.noise_variance, batch.structure
        if noise.numel() == 1 or (
            noise.numel() == len(noise) and noise.max() <= EQUAL * noise.min()
        ):
            noise = noise.mean()
        optional = batch.known, batch.floor, batch.limits
        known, floor, limits = (None if field is None else field[0] for field in optional)
        lags, estimated = structure if isinstance(structure, Correlation) else (None, False)
        octaves, coarse = structure if isinstance(structure, PowerSpectrum) else ([None], False)
        rician = structure is Independent.RICIAN
        fields = known, batch.system, lags, estimated, octaves[0], floor, rician, coarse, limits
        return cls(data, noise, batch.backend, *fields)

    def _as_batch(self) -> ProblemBatch:
        """Return this problem as a batch of one."""
        structure: NoiseStructure = Independent.RICIAN if self.magnitudes else Independent.GAUSSIAN
        if self.octaves is not None:
            structure = PowerSpectrum(self.octaves[None], self.coarse_colour)
        elif self.correlation is not None:
            structure = Correlation(self.correlation, self.rough_correlation)
        noise = self.noise_variance[(None,) * (self.data.ndim + 1 - self.noise_variance.ndim)]
        known = None if self.known is None else self.known.expand_as(self.data)[None]
        floor, limits = (None if t is None else t[None] for t in (self.floor, self.limits))
        return ProblemBatch(
            self.data[None], noise, self.backend, known, self.system, structure, floor, limits
        )

    @property
    def task(self) -> Task:
        """The kind of problem."""
        return self._as_batch().task

    @property
    def ndim(self) -> int:
        """The number of space axes."""
        return self.data.ndim - 1

    def pixel_noise(self, floor: float = NOISE_FLOOR) -> Tensor:
        """Return the noise variance of each value of `data`: infinite where there is none."""
        return self._as_batch().pixel_noise(floor)[0]

    def pull(self, prior: Tensor, variance: Tensor | float, start: Tensor) -> Tensor:
        """Take the proximal step of the data fidelity, which moves a picture towards the data.

        Args:
            prior: Shaped like `data`: the mean of a prior of independent pixels.
            variance: That prior's.
            start: A guess at the answer, such as the last one, for the iterative solver.

        Returns:
            The posterior mean.
        """
        return self._as_batch().proximal(prior[None], variance, start[None])[0]

    def typical_noise(self) -> Tensor:
        """Return the mean noise variance of the measured pixels."""
        return self._as_batch().typical_noise().reshape(())
