"""Data, with how it was measured."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Generic

from torchpatch.observation.from_physics import described, noise_of
from torchpatch.observation.layout import Data
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.physics import is_deepinv


@dataclass(frozen=True, eq=False)
class Observation(Generic[Data]):
    """`data = operator(picture) + noise`.

    Attributes:
        data: A tensor or NumPy array of `(H, W)`, `(C, H, W)` or `(B, C, H, W)`.
        operator: One of `torchpatch.operators`, or a linear physics of deepinv, which is replaced
            by the operator that does the same.
        noise: One of `torchpatch.noise`, or None for a physics' own, and else to estimate it.
        ndim: 1 for signals, 2 for pictures, 3 for volumes. None leaves it to the method.
        channel_axis: The axis that holds the channels, if they do not come before space.
        nonnegative: Whether the picture is light, and so never under zero or the black level.
            None says so for photon noise.
        time_axis: The axis that holds the frames of a sequence, which then help each other. It
            takes the batch's place, and is for denoising only.
        pattern: For denoising a sensor's mosaic as a mosaic: the colours of the top left 2 x 2,
            4 x 4 or 6 x 6 pixels by rows, such as `"RGGB"`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> blur = tp.operators.Blur.gaussian(1.0)
        >>> tp.Observation(torch.rand(3, 32, 32), blur, tp.noise.White(0.01)).noise
        White(sigma=0.01)
    """

    data: Data
    operator: Operator = field(default_factory=Identity)
    noise: Noise | None = None
    _: KW_ONLY
    ndim: int | None = None
    channel_axis: int | None = None
    nonnegative: bool | None = None
    time_axis: int | None = None
    pattern: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.operator, Operator):
            self._take_physics(self.operator)
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise TypeError(
                f"noise must be a model such as tp.noise.White(sigma), or None, got {self.noise!r}"
            )
        if self.nonnegative not in (None, False, True):
            raise TypeError(f"nonnegative must be True, False or None, got {self.nonnegative!r}")

    def _take_physics(self, physics: object) -> None:
        if not is_deepinv(physics, "Physics"):
            raise TypeError(
                f"operator must be one of tp.operators, or a physics of deepinv, got {physics!r}"
            )
        fields = described(physics, self.data, self.ndim, self.channel_axis)._asdict()
        fields["noise"] = noise_of(physics) if self.noise is None else self.noise
        for name, value in fields.items():
            object.__setattr__(self, name, value)
