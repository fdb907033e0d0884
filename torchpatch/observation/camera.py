"""A sensor whose pixels have different exposures, for high dynamic range in one shot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Data, as_tensor, float_type
from torchpatch.observation.operators.sampling import Mosaic


@dataclass(frozen=True)
class Camera:
    """`raw = gain * exposure * irradiance + black_level`, with photon and read noise.

    Attributes:
        gain: Counts for each photon.
        read_variance: The variance of the read noise, in counts squared.
        black_level: The count in darkness.
        saturation: The highest count.

    Examples:
        >>> camera = Camera(gain=2, read_variance=0, black_level=64, saturation=4095)
        >>> camera.capture(torch.tensor([[0.0, 1e6]]), 1.0).tolist()
        [[64.0, 4095.0]]
    """

    gain: float
    read_variance: float
    black_level: float
    saturation: float

    def __post_init__(self) -> None:
        finite(self.read_variance, "read_variance", at_least=0)
        if not finite(self.gain, "gain") > 0:
            raise ValueError(f"gain must be positive, got {self.gain}")
        if not self.saturation > finite(self.black_level, "black_level"):
            raise ValueError(
                f"saturation {self.saturation} is not above black_level {self.black_level}"
            )

    def capture(
        self,
        irradiance: Data,
        exposure: ArrayLike,
        *,
        pattern: str | None = None,
        seed: int = 0,
    ) -> Data:
        """Simulate a raw picture of `(..., H, W)` irradiance, by HBE's equation (14).

        Args:
            irradiance: Photons for each unit of exposure. With a `pattern`, `(..., 3, H, W)`.
            exposure: Each pixel's, or one for all.
            pattern: A Bayer sensor's colours, or None for a grey one.
            seed: Chooses the noise.

        Returns:
            Counts as floats, not rounded, in the irradiance's container.
        """
        light = finite(irradiance, "irradiance", at_least=0)
        light = Mosaic(pattern)(light) if pattern else light
        light = light * move(finite(exposure, "exposure", at_least=0), light.device)
        generator = torch.Generator(light.device).manual_seed(seed)
        photons = torch.poisson(light.clamp(max=1e15), generator)
        read = torch.empty_like(light).normal_(0, self.read_variance**0.5, generator=generator)
        raw = (self.gain * photons + read + self.black_level).clamp(0, self.saturation)
        raw = raw.to(float_type(as_tensor(irradiance, "irradiance").dtype, raw.device))
        return cast(Data, raw if isinstance(irradiance, Tensor) else raw.numpy())

    @staticmethod
    def exposures(
        shape: Sequence[int], levels: Sequence[float], *, seed: int | None = None, cell: int = 1
    ) -> Tensor:
        """Return an `(H, W)` pattern of exposure `levels`: regular, or random with a `seed`.

        Squares of `cell` pixels share a level. A regular pattern on a Bayer sensor needs 2.
        """
        values = finite(levels, "levels", at_least=0).float()
        rows, columns = (torch.arange(length) // cell for length in shape)
        if seed is None:
            return values[(rows[:, None] * (len(values) // 2) + columns) % len(values)]
        generator = torch.Generator().manual_seed(seed)
        return values[
            torch.randint(len(values), tuple(shape), generator=generator)[rows][:, columns]
        ]
