"""Samples of k-space, as in magnetic resonance imaging."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchpatch.observation.layout import ArrayLike, as_tensor
from torchpatch.observation.operators.operator import Operator
from torchpatch.observation.operators.pointwise import as_flags
from torchpatch.observation.operators.sensitivities import refined_sensitivities

_SPACE = (-2, -1)


def _centred(transform: Callable[..., Tensor], values: Tensor) -> Tensor:
    return torch.fft.fftshift(transform(torch.fft.ifftshift(values, _SPACE), norm="ortho"), _SPACE)


class FourierSampling(Operator):
    """The centred, orthonormal 2-d Fourier transform, where `sampled` is True.

    The picture is complex. Noise of level sigma has `E |n|^2 = sigma^2`.

    Args:
        sampled: `(H, W)`, or a shape that broadcasts to it.
        sensitivities: `(coils, H, W)`. With them, `(1, H, W)` is measured as `(coils, H, W)`.

    Examples:
        >>> FourierSampling(torch.ones(2, 2))(torch.ones(1, 2, 2)).abs().tolist()
        [[[0.0, 0.0], [0.0, 2.0]]]
    """

    def __init__(self, sampled: ArrayLike, sensitivities: ArrayLike | None = None) -> None:
        self.sampled, self.per_pixel = as_flags(sampled, "sampled"), ("sampled",)
        self.sensitivities: Tensor | None = None
        if sensitivities is not None:
            self.sensitivities = as_tensor(sensitivities, "sensitivities")
            self.per_pixel += ("sensitivities",)
            if self.sensitivities.ndim < 3 or not self.sensitivities.isfinite().all():
                shape = tuple(self.sensitivities.shape)
                raise ValueError(f"sensitivities must be finite and (coils, H, W), got {shape}")

    @classmethod
    def from_kspace(
        cls, kspace: ArrayLike, sampled: ArrayLike | None = None, *, centre: int = 24
    ) -> Self:
        """Estimate sensitivities from the fully sampled `centre` of `(coils, H, W)` data.

        Without `sampled`, zeros count as not sampled.
        """
        data = as_tensor(kspace, "kspace")
        if data.ndim < 3 or not data.is_complex():
            raise ValueError(
                f"kspace must be complex (coils, H, W), got {data.dtype} {tuple(data.shape)}"
            )
        mask = (
            (data != 0).any(-3, keepdim=True) if sampled is None else as_flags(sampled, "sampled")
        )
        gaps = [torch.arange(n, device=data.device) - n // 2 for n in data.shape[-2:]]
        rows, columns = ((torch.pi * gap / centre).cos() * (2 * gap.abs() < centre) for gap in gaps)
        window = rows[:, None] * columns
        if not (mask.to(data.device) | (window == 0)).all():
            raise ValueError(f"the central {centre} x {centre} is not fully sampled: lower centre=")
        coils = _centred(torch.fft.ifft2, data.where(window > 0, 0) * window)
        rough = torch.nn.functional.normalize(coils, dim=-3, eps=1e-30)
        middle = data[..., rows > 0, :][..., columns > 0]
        scans = (field.reshape(-1, *field.shape[-3:]) for field in (middle, rough))
        return cls(mask, torch.stack(list(map(refined_sensitivities, *scans))).view_as(rough))

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        if self.sensitivities is not None:
            picture = picture * self._coils(picture)
        return _centred(torch.fft.fft2, picture) * self.sampled.to(picture.device)

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        coils = _centred(torch.fft.ifft2, data * self.sampled.to(data.device))
        if self.sensitivities is None:
            return coils
        return (coils * self._coils(coils).conj()).sum(-3, keepdim=True)

    def _coils(self, like: Tensor) -> Tensor:
        assert self.sensitivities is not None
        return self.sensitivities.to(like.device, torch.promote_types(like.dtype, torch.complex64))

    def measured(self) -> Tensor:
        """See `Operator.measured`."""
        return self.sampled

    def noise_sample(self, data: Tensor) -> Tensor:
        """See `Operator.noise_sample`. Most of k-space is nearly all noise."""
        return data * torch.where(self.sampled, 1, torch.nan)
