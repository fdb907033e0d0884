"""Other libraries' denoisers, as an experiment calls them: `(y, sigma)` on values of 0 to 255."""

import importlib
from abc import ABC, abstractmethod
from importlib.metadata import version
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

LEAST_SIGMA = 0.1


class Peer(ABC):
    """`sigma` replaces the task's. If there is neither, scikit-image estimates it."""

    module: ClassVar[str]
    package: ClassVar[str]

    def __init__(self, sigma: float | None = None) -> None:
        self.sigma = sigma
        try:
            self.library = importlib.import_module(self.module)
        except ImportError as error:
            raise ValueError(f"this method needs pip install {self.package}: {error}") from error
        self.release = version(self.package)

    def __call__(self, y: Tensor, sigma: Tensor | float | None) -> Tensor:
        """Denoise `(1, channels, H, W)`."""
        level = sigma if self.sigma is None else self.sigma
        if level is None:
            from skimage.restoration import estimate_sigma

            level = estimate_sigma(y[0].cpu().numpy(), average_sigmas=True, channel_axis=0)
        return self.denoise(y, max(float(level), LEAST_SIGMA))

    @abstractmethod
    def denoise(self, y: Tensor, sigma: float) -> Tensor:
        """Do so at a known level."""


def _channels_last(y: Tensor) -> NDArray[np.float32]:
    return y[0].permute(1, 2, 0).contiguous().cpu().numpy()


def _as_batch(result: NDArray[Any]) -> Tensor:
    return torch.from_numpy(np.atleast_3d(result).astype(np.float32)).permute(2, 0, 1)[None]


class BM3D(Peer):
    """The `bm3d` package with its defaults. It is for non-commercial use only."""

    module = package = "bm3d"

    def denoise(self, y: Tensor, sigma: float) -> Tensor:
        """See `Peer.denoise`."""
        run = self.library.bm3d_rgb if y.shape[1] == 3 else self.library.bm3d
        return _as_batch(run(_channels_last(y), sigma))


class SkimageNLMeans(Peer):
    """Scikit-image's non-local means, set as in its gallery."""

    module, package = "skimage.restoration", "scikit-image"

    def denoise(self, y: Tensor, sigma: float) -> Tensor:
        """See `Peer.denoise`."""
        run = self.library.denoise_nl_means
        return _as_batch(run(_channels_last(y), 5, 6, 0.6 * sigma, sigma=sigma, channel_axis=-1))


class Deepinv(Peer):
    """A class of `deepinv.models`, built with `options`. Trained ones download their weights."""

    module, package = "deepinv.models", "deepinv"

    def __init__(
        self, model: str, options: dict[str, Any] | None = None, sigma: float | None = None
    ) -> None:
        super().__init__(sigma)
        if not isinstance(getattr(self.library, model, None), type):
            raise ValueError(f"deepinv.models has no class {model!r}")
        self.model = getattr(self.library, model)(**options or {}).eval()

    def denoise(self, y: Tensor, sigma: float) -> Tensor:
        """See `Peer.denoise`."""
        return 255 * self.model.to(y.device)(y / 255, sigma / 255)


class Unchanged:
    """The input itself, as the first row of a table."""

    def __call__(self, y: Tensor, sigma: Tensor | None) -> Tensor:
        """Return the data."""
        return y
