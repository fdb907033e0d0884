"""One blur with uniform noise, whose equations the Fourier transform solves."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.interface import Shape
from torchpatch.observation.operators.blur import as_periodic
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.conjugate_gradients import conjugate_gradients

DAMPING = 1e-3  # Bounds the preconditioner, which overshoots next to the measurements.


@dataclass(frozen=True)
class Convolution:
    """A circular convolution on a grid that holds the canvas, of which the data may be a crop.

    With all of it measured, a posterior mean has a closed form. So only the values around the crop
    are iterated on (Reeves, 2005), and the picture follows from them.

    Attributes:
        spectrum: The kernel's, on the grid.
        data: A batch's measurements on the grid, and zero around them.
        seen: One where there are measurements, or None for everywhere.
        noise_variance: One value for each entry, or for each of its channels.
        canvas: The picture's extent, from the grid's first corner.
    """

    spectrum: Tensor
    data: Tensor
    seen: Tensor | None
    noise_variance: Tensor
    canvas: Shape

    @classmethod
    def of(cls, operator: Operator, data: Tensor, weight: Tensor) -> "Convolution | None":
        """Return an observation in this form, if it has it."""
        if data.is_complex() or not (periodic := as_periodic(operator, data)):
            return None
        corner = weight[:, :, *[slice(1)] * (data.ndim - 2)]
        if corner.shape != weight.shape and (weight.requires_grad or (weight != corner).any()):
            return None
        spectrum, grid, margin = periodic
        axes = list(zip(data.shape[2:], margin, grid, strict=True))
        padding = [n for length, first, all_ in axes[::-1] for n in (first, all_ - length - first)]
        seen = pad(torch.ones_like(data[:1, :1]), padding) if any(padding) else None
        canvas = tuple(length + 2 * first for length, first, _ in axes)
        return cls(spectrum, pad(data, padding), seen, 1 / corner, canvas)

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
            values: Measurements, with a guess around them that `rounds` improve.
            precision: The prior's: one value, or one for each frequency.
            rounds: Of conjugate gradients.
        """
        ridge = self.noise_variance * precision
        total = self.spectrum.real.square() + self.spectrum.imag.square() + ridge
        if self.seen is not None and rounds:
            unseen, rejected = 1 - self.seen[0], ridge / total

            def around(gains: Tensor) -> Callable[[Tensor], Tensor]:
                """Each channel of each entry is a system of its own."""
                gains = gains.to(self.spectrum.dtype).expand(*values.shape[:2], *gains.shape[2:])
                gains = gains.flatten(0, 1)
                return lambda guess: self._filtered(guess, gains) * unseen

            misfit, inverse = around(rejected), around(1 / (rejected + DAMPING))
            right = misfit(values.flatten(0, 1))
            found = conjugate_gradients(misfit, right, rounds=rounds, precondition=inverse)
            values = values - found.solution.view_as(values)
        picture = self._filtered(values, self.spectrum.conj() * (1 / total))
        return picture[:, :, *map(slice, self.canvas)]

    def _blurred(self, picture: Tensor) -> Tensor:
        return self._filtered(picture, self.spectrum)

    def _filtered(self, picture: Tensor, gains: Tensor) -> Tensor:
        grid = self.data.shape[2:]
        filtered: Tensor = torch.fft.irfftn(torch.fft.rfftn(picture, grid) * gains, grid)
        return filtered
