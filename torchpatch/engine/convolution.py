"""Blurred captures with uniform noise, whose equations the Fourier transform solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.interface import Shape
from torchpatch.observation.operators.blur import as_periodic
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.conjugate_gradients import conjugate_gradients

DAMPING = 1e-3  # Bounds the preconditioner, which overshoots next to the measurements.
STIFFNESS = 2.0  # Of a Gaussian prior that penalises gradients and curvature. Chosen on train_cc0.
LEAST_PRECISION = 1e-5  # A kernel that sums to zero leaves the mean to the prior.


@dataclass(frozen=True)
class Convolution:
    """Circular convolutions on a grid that holds the canvas, of which the data may be a crop.

    With all of it measured, a posterior mean has a closed form. So only the values around the crop
    are iterated on (Reeves, 2005), and the picture follows from them. Each capture is in units of
    its own noise.

    Attributes:
        spectra: `(batch, channels, captures, *frequencies)`: the kernels', on the grid.
        data: `(batch, channels, captures, *grid)`: the measurements, and zero around them.
        seen: One where there are measurements, or None for everywhere.
        canvas: The picture's extent, from the grid's first corner.
    """

    spectra: Tensor
    data: Tensor
    seen: Tensor | None
    canvas: Shape

    @classmethod
    def of(cls, captures: Sequence[tuple[Operator, Tensor, Tensor]]) -> "Convolution | None":
        """Return each operator, its data and their precision in this form, if all have it."""
        spectra, values, geometries = [], [], set()
        for operator, data, weight in captures:
            if data.is_complex() or not (periodic := as_periodic(operator, data)):
                return None
            corner = weight[:, :, *[slice(1)] * (data.ndim - 2)]
            if corner.shape != weight.shape and (weight.requires_grad or (weight != corner).any()):
                return None
            spectra.append(periodic[0] * corner.sqrt())
            values.append(data * corner.sqrt())
            geometries.add(tuple(zip(data.shape[2:], periodic[2], periodic[1], strict=True)))
        if len(geometries) > 1:
            return None
        (axes,) = geometries
        padding = [n for length, first, all_ in axes[::-1] for n in (first, all_ - length - first)]
        seen = pad(torch.ones_like(data[0, 0]), padding) if any(padding) else None
        canvas = tuple(length + 2 * first for length, first, _ in axes)
        stacked = torch.stack(torch.broadcast_tensors(*spectra), 2)
        return cls(stacked, pad(torch.stack(values, 2), padding), seen, canvas)

    @cached_property
    def _powers(self) -> Tensor:
        """Each capture's precision at each frequency."""
        return self.spectra.real.square() + self.spectra.imag.square()

    @cached_property
    def smooth_prior(self) -> Tensor:
        """The precision of each frequency, under the prior of the first guesses."""
        bend = self.data.new_zeros(())
        for length, kept in zip(self.data.shape[3:], self.spectra.shape[3:], strict=True):
            angles = torch.arange(kept, device=bend.device).to(bend) * (torch.pi / length)
            bend = bend[..., None] + 4 * angles.sin().square()
        return STIFFNESS * (bend + bend.square()) + LEAST_PRECISION

    def pooled_noise(self) -> Tensor:
        """Return the noise variance of the one capture that the captures are like together.

        A prior has its say at the frequencies where the data gives out, so each capture counts by
        its share of the precision there. A quiet one with a wide blur then counts for little.
        """
        powers, space = self._powers.detach(), tuple(range(3, self.data.ndim))
        total = powers.sum(2, keepdim=True) + self.smooth_prior
        contested = powers * (self.smooth_prior / total) / total
        shares = contested.sum((1, *space), keepdim=True)
        shares = shares / shares.sum(2, keepdim=True)
        noise = 1 / self._powers.amax((1, *space), keepdim=True)
        return (shares.square() * noise).sum(2)

    def proximal(
        self, prior: Tensor, variance: Tensor | float, start: Tensor, rounds: int
    ) -> Tensor:
        """Do as `LinearSystem.proximal` does, for one variance. Without a crop it is exact."""
        residual = self.data - self._blurred(prior)
        if self.seen is not None:
            residual = self._blurred(start - prior).lerp(residual, self.seen)
        return prior + self.explain(residual, 1 / variance, rounds)

    def explain(self, values: Tensor, precision: Tensor | float, rounds: int) -> Tensor:
        """Return the posterior mean for `values` on the grid, under a prior around zero.

        Args:
            values: Like `data`, with a guess around the measurements that `rounds` improve.
            precision: The prior's: one value, or one for each frequency.
            rounds: Of conjugate gradients.
        """
        total = self._powers.sum(2) + precision
        if self.seen is not None and rounds:
            rejected = (precision / total)[:, :, None]
            misfit = self._around(rejected, 1.0)
            inverse = self._around(1 / (rejected + DAMPING), 1 / (1 + DAMPING))
            right = misfit(values.flatten(0, 1))
            found = conjugate_gradients(misfit, right, rounds=rounds, precondition=inverse)
            values = values - found.solution.view_as(values)
        gains = self.spectra.conj() * (1 / total)[:, :, None]
        picture = self._inverse((self._transform(values) * gains).sum(2))
        return picture[:, :, *map(slice, self.canvas)]

    def _around(self, gains: Tensor, of_rest: float) -> Callable[[Tensor], Tensor]:
        """Return a filter whose output is kept around the data. Each channel is a system apart.

        `gains` apply to what a picture can explain, and `of_rest` to where the captures disagree.
        """
        assert self.seen is not None
        unseen, gains = 1 - self.seen, gains.to(self.spectra.dtype)

        def apply(guess: Tensor) -> Tensor:
            spectrum = self._transform(guess.view_as(self.data))
            if self.data.shape[2] == 1:  # A lone capture has nothing to disagree with.
                return (self._inverse(spectrum * gains) * unseen).view_as(guess)
            along = (spectrum * self._direction.conj()).sum(2, keepdim=True) * (gains - of_rest)
            spectrum = (along * self._direction).add(spectrum, alpha=of_rest)
            return (self._inverse(spectrum) * unseen).view_as(guess)

        return apply

    @cached_property
    def _direction(self) -> Tensor:
        """How the captures see each frequency, as a unit vector."""
        return self.spectra * self._powers.sum(2, keepdim=True).clamp(min=1e-30).rsqrt()

    def _blurred(self, picture: Tensor) -> Tensor:
        return self._inverse(self._transform(picture)[:, :, None] * self.spectra)

    def _transform(self, values: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.rfftn(values, self.data.shape[3:])
        return spectrum

    def _inverse(self, spectrum: Tensor) -> Tensor:
        values: Tensor = torch.fft.irfftn(spectrum, self.data.shape[3:])
        return values
