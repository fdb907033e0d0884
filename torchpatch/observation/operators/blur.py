"""Convolution with a kernel."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpatch.backends.devices import add_at, move
from torchpatch.backends.indexing import mirror_index
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Layout
from torchpatch.observation.operators import psf
from torchpatch.observation.operators.canvas import Crop
from torchpatch.observation.operators.operator import Composition, Operator
from torchpatch.observation.operators.spectral_gaps import sigma_in_gaps

NEARLY_POSITIVE = 1.1  # A measured kernel has some noise below zero.
SEAM = 8  # Pixels between opposite margins, which a smooth prior would else tie together.


class Blur(Operator):
    """Convolution along the last `kernel.ndim` axes, as `scipy.ndimage.convolve` does it.

    Args:
        kernel: Of any size. Its centre is at `size // 2`.
        boundary: `"circular"` if the picture is periodic. With `"unknown"`, a restoration also
            estimates what lies beyond the border, and a call mirrors the picture there.

    Examples:
        >>> Blur([0.5, 0.5], "circular")(torch.tensor([0.0, 4.0, 0.0])).round().abs().tolist()
        [2.0, 2.0, 0.0]
    """

    def __init__(self, kernel: ArrayLike, boundary: str = "unknown") -> None:
        if boundary not in ("unknown", "circular"):
            raise ValueError(f"boundary must be 'unknown' or 'circular', got {boundary!r}")
        self.kernel, self.boundary = finite(kernel, "the kernel"), boundary
        while self.kernel.ndim > 2 and len(self.kernel) == 1:
            self.kernel = self.kernel[0]
        if not self.kernel.ndim or not self.kernel.any():
            raise ValueError(f"the kernel must be an array that is not all zero, got {kernel!r}")
        self.local = boundary == "unknown"
        self.margin = tuple(n // 2 for n in self.kernel.shape) if self.local else ()
        self._mirrors = self.local
        # The zeros that keep each axis from wrapping around, or None where it should.
        self._slack: tuple[int | None, ...] = (0 if self.local else None,) * self.kernel.ndim
        self.positive = bool(self.kernel.abs().sum() <= NEARLY_POSITIVE * self.kernel.sum())
        self._spectra: dict[Any, Tensor] | None = None

    def _blur(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape)

    @classmethod
    def gaussian(cls, sigma: float, boundary: str = "unknown") -> Self:
        """Return a Gaussian blur of `sigma` pixels."""
        from kornia.filters import get_gaussian_kernel2d

        size = 2 * math.ceil(3 * sigma) + 1
        return cls(get_gaussian_kernel2d((size, size), (sigma, sigma)), boundary)

    @classmethod
    def motion(cls, length: int, angle: float, boundary: str = "unknown") -> Self:
        """Return a straight motion blur of an odd `length`, at `angle` degrees anticlockwise."""
        from kornia.filters import get_motion_kernel2d

        return cls(get_motion_kernel2d(length, float(angle), mode="bilinear"), boundary)

    @classmethod
    def widefield(
        cls,
        *,
        aperture: float,
        wavelength: float,
        refractive_index: float,
        voxel_size: float | Sequence[float],
        shape: Sequence[int] | None = None,
        boundary: str = "unknown",
    ) -> Self:
        """Return the blur of an ideal wide-field fluorescence microscope.

        Args:
            aperture: The objective's numerical aperture.
            wavelength: Of the emitted light, in nanometres.
            refractive_index: Of the immersion medium, and of the sample.
            voxel_size: In micrometres in the sample: `(Z, Y, X)` for a stack, and `(Y, X)` or one
                number for the plane in focus.
            shape: The kernel's. None follows the optics, up to 255 along each axis.
            boundary: As for `Blur`.

        Returns:
            A blur whose kernel sums to one.

        Examples:
            >>> optics = dict(aperture=1.4, wavelength=520, refractive_index=1.515)
            >>> tuple(Blur.widefield(**optics, voxel_size=0.1).kernel.shape)
            (39, 39)
        """
        emission = psf.Focus(aperture, wavelength, refractive_index)
        return cls(psf.widefield(emission, voxel_size, shape), boundary)

    @classmethod
    def confocal(
        cls,
        *,
        aperture: float,
        wavelength: float,
        refractive_index: float,
        voxel_size: float | Sequence[float],
        excitation: float | None = None,
        pinhole: float = 1.0,
        shape: Sequence[int] | None = None,
        boundary: str = "unknown",
    ) -> Self:
        """Return the blur of an ideal point-scanning confocal microscope.

        Args:
            aperture: The objective's numerical aperture.
            wavelength: Of the emitted light, in nanometres.
            refractive_index: Of the immersion medium, and of the sample.
            voxel_size: As for `widefield`.
            excitation: The laser's wavelength, in nanometres. None takes `wavelength`.
            pinhole: Its diameter in Airy units, of `1.22 * wavelength / aperture` each.
            shape: The kernel's. None follows the optics.
            boundary: As for `Blur`.

        Returns:
            A blur whose kernel sums to one.

        Examples:
            >>> optics = dict(aperture=1.4, wavelength=520, excitation=488, refractive_index=1.515)
            >>> tuple(Blur.confocal(**optics, voxel_size=(0.2, 0.1, 0.1)).kernel.shape)
            (25, 21, 21)
        """
        emission = psf.Focus(aperture, wavelength, refractive_index)
        laser = emission if excitation is None else replace(emission, wavelength=excitation)
        return cls(psf.confocal(laser, emission, pinhole, voxel_size, shape), boundary)

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`. A kernel with too many axes would blur across the channels."""
        if math.prod(self.kernel.shape[: -layout.ndim]) > 1:
            raise ValueError(
                f"the kernel has shape {tuple(self.kernel.shape)}, but ndim={layout.ndim}: give "
                f"the observation ndim={self.kernel.ndim}, or use a {layout.ndim}-D kernel"
            )
        return super().arranged(layout)

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        mirrors = self._mirror_indices(picture)
        for axis, index, _ in mirrors:
            picture = picture.index_select(axis, index)
        picture = self._convolve(picture, adjoint=False)
        for axis, index, width in mirrors:
            picture = picture.narrow(axis, width, len(index) - 2 * width)
        return picture

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        mirrors, shape = self._mirror_indices(data), list(data.shape)
        padding = [width for _, _, width in reversed(mirrors) for _ in range(2)]
        picture = self._convolve(torch.nn.functional.pad(data, padding), adjoint=True)
        for axis, index, _ in mirrors:
            folded = list(picture.shape)
            folded[axis] = shape[axis]
            picture = add_at(picture.new_zeros(folded), index, picture, axis)
        return picture

    def _mirror_indices(self, picture: Tensor) -> list[tuple[int, Tensor, int]]:
        if picture.ndim < self.kernel.ndim:
            shapes = f"{tuple(self.kernel.shape)} has more axes than data of {tuple(picture.shape)}"
            raise ValueError(f"a kernel of {shapes}")
        mirrors = []
        for axis, width in enumerate(self.margin if self._mirrors else (), -len(self.margin)):
            mirrors.append((axis, mirror_index(picture.shape[axis], width, picture.device), width))
        return mirrors

    def _convolve(self, picture: Tensor, adjoint: bool) -> Tensor:
        if picture.is_complex():
            return torch.complex(
                *(self._convolve(p, adjoint) for p in (picture.real, picture.imag))
            )
        picture = picture.to(torch.promote_types(picture.dtype, torch.float32))
        space = picture.shape[-self.kernel.ndim :]
        size = self._grid(space)
        spectrum = self._spectrum(size, picture)
        product = torch.fft.rfftn(picture, size) * (spectrum.conj() if adjoint else spectrum)
        return torch.fft.irfftn(product, size)[(..., *map(slice, space))]

    def _grid(self, space: Sequence[int]) -> list[int]:
        """Unless the picture is periodic, only pixels that the wrap does not reach are used."""
        from scipy.fft import next_fast_len

        axes = zip(space, self._slack, strict=True)
        return [n if slack is None else next_fast_len(n + slack, real=True) for n, slack in axes]

    def _spectrum(self, size: list[int], like: Tensor) -> Tensor:
        spectra, key = {} if self._spectra is None else self._spectra, (*size, like.dtype)
        if key not in spectra:
            axes = zip(self.kernel.shape, size, strict=True)
            places = [(torch.arange(n, device=like.device) - n // 2) % m for n, m in axes]
            grid = torch.meshgrid(*places, indexing="ij")
            kernel = move(self.kernel.to(like.dtype), like.device)
            wrapped = like.new_zeros(size).index_put(grid, kernel, accumulate=True)
            spectra[key] = torch.fft.rfftn(wrapped)
        return spectra[key]

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy that keeps its spectra: it serves one restoration only."""
        changed = super().map_fields(change)
        changed._spectra = {}
        return changed

    def least_noise(self, sample: Tensor) -> float:
        """See `Operator.least_noise`."""
        return sigma_in_gaps(sample, self.kernel.detach())

    def on_canvas(self, crop: Operator) -> Operator:
        """See `Operator.on_canvas`."""
        if not self.local:
            return self @ crop
        plain = copy.copy(self)
        plain._mirrors = False
        if isinstance(crop, Crop):
            own = slice(-len(self.margin), None)
            axes = zip(self.margin, crop.margin[own], crop.periodic[own], strict=True)
            plain._slack = tuple(None if wraps else max(r - w, 0) for r, w, wraps in axes)
        return crop @ plain


def as_periodic(operator: Operator, data: Tensor) -> tuple[Tensor, list[int], Sequence[int]] | None:
    """If a batch is a crop of a circular convolution, return its spectrum, grid and margin."""
    margin = (0,) * (data.ndim - 2)
    if isinstance(operator, Composition) and isinstance(crop := operator.outer, Crop):
        operator, margin = operator.inner, crop.margin
    if not isinstance(operator, Blur) or type(operator).__call__ is not Blur.__call__:
        return None
    # With slack, what lies beyond the canvas is taken as dark, and not as unknown.
    same_axes = operator.kernel.ndim == len(margin) == data.ndim - 2
    if operator._mirrors or any(operator._slack) or not same_axes:
        return None
    axes = zip(data.shape[2:], margin, strict=True)
    grid = operator._grid([n + 2 * width + SEAM * (width > 0) for n, width in axes])
    return operator._spectrum(grid, data), grid, margin
