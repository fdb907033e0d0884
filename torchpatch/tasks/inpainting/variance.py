"""The expected squared error of invented texture."""

from torch import Tensor

from torchpatch.ops.filters import wide_mean

# `scripts/benchmarks/holes.py` measures how often the truth lies within the intervals.
OF_TEXTURE = 2.0  # The truth has texture as strong as the fill's, and independent of it.
OF_SURROUNDINGS = 0.5  # Chosen on train_cc0.
HALF_DEPTH = 16.0  # So far from the rim, half of what the surroundings vary by is unknown.


def guess_variance(filled: Tensor, smooth: Tensor, depths: Tensor, barred: Tensor) -> Tensor:
    """Return the variance of a `(channels, H, W)` fill, from its texture and its surroundings.

    Args:
        filled: The picture with texture in the hole.
        smooth: The picture with a smooth fill there.
        depths: `(H, W)`, each pixel's distance from the hole's rim.
        barred: The pixels of all holes.
    """
    surroundings = smooth[:, ~barred].var(1, correction=0)[:, None, None]
    texture = wide_mean((filled - smooth).square(), 4)
    return OF_TEXTURE * texture + OF_SURROUNDINGS * surroundings * depths / (depths + HALF_DEPTH)
