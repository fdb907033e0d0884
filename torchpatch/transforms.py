"""torchvision v2 transforms. They restore images, and pass labels, boxes and masks through."""

from typing import Any

import PIL.Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchpatch.engine.restorer import Restorer
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.tasks.kernels import lossless_blur
from torchpatch.tasks.restoring import observe

__all__ = ["Deblur", "Denoise"]

_CHANNELS = -3


class _Restore(v2.Transform):
    def __init__(
        self, operator: Operator, sigma: Sigma, quality: str, method: Restorer | None
    ) -> None:
        super().__init__()
        if sigma is not None and not isinstance(sigma, Noise):
            finite(sigma, "sigma", at_least=0)
        self.operator, self.sigma = operator, sigma
        self.method = ProgressiveBayes(quality) if method is None else method

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            if inpt.mode not in ("L", "RGB"):
                raise ValueError(f"a PIL image must have mode L or RGB, got {inpt.mode}")
            return v2.functional.to_pil_image(self._restore(v2.functional.pil_to_tensor(inpt)))
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(inpt), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._restore(inpt)

    def _restore(self, image: Tensor) -> Tensor:
        frames = image.flatten(0, -4) if image.ndim > 4 else image  # A batch of videos.
        seen = observe(frames, self.operator, self.sigma, 2, _CHANNELS if image.ndim > 2 else None)
        return self.method.restore(seen, variance=False).image.reshape(image.shape)


class Denoise(_Restore):
    """Removes noise from images and videos of `(..., C, H, W)`, each frame alone.

    Args:
        sigma: As for `torchpatch.denoise`. None estimates it for each frame.
        quality: That of the default method.
        method: Replaces the default method.

    Examples:
        >>> import torch
        >>> image = tv_tensors.Image(torch.rand(3, 32, 32))
        >>> restored, label = Denoise(0.1, quality="fast")(image, 7)
        >>> type(restored).__name__, label
        ('Image', 7)
    """

    def __init__(
        self, sigma: Sigma = None, *, quality: str = "balanced", method: Restorer | None = None
    ) -> None:
        super().__init__(Identity(), sigma, quality, method)


class Deblur(_Restore):
    """Undoes a known blur, with the arguments of `torchpatch.deblur`.

    Examples:
        >>> import torch
        >>> Deblur([[1, 1]], 0.01, quality="fast")(torch.rand(3, 16, 16)).shape
        torch.Size([3, 16, 16])
    """

    def __init__(
        self,
        kernel: ArrayLike | Blur,
        sigma: Sigma = None,
        *,
        boundary: str = "unknown",
        quality: str = "balanced",
        method: Restorer | None = None,
    ) -> None:
        blur = lossless_blur(kernel, boundary)
        if blur.kernel.ndim > 2:
            raise ValueError(
                f"the kernel has shape {tuple(blur.kernel.shape)}, but this transform restores 2-D "
                "frames: for a volume, call torchpatch.deblur with ndim=3"
            )
        super().__init__(blur, sigma, quality, method)
