"""The diagonal of a fused covariance, from a few products with its square root.

If `B B'` is the covariance and `z` has random signs, the mean of `(B z)^2` is its diagonal. Here
the signs of nearby pixels are orthogonal over the probes, so only far pixels add error, and never
more than in as many samples. `B` is a Chebyshev polynomial in the precision.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import widest
from torchpatch.backends.interface import Shape
from torchpatch.models.fusion.bands import Product, product_with
from torchpatch.models.fusion.precision import MOST_ROUNDS, NotConvergedError, PatchPrecision

PATTERNS = 8  # Of signs in one batch, for each of two independent estimates.
MOST_BATCHES = 32  # Leaves a median error of 4.2% if all pixels move as one.
MEDIAN_ERROR = 0.035  # Probing stops once the two estimates show less.
LEAST_PRODUCTS = 12  # An easy covariance is nearly even, and errors of 3% would hide its pattern.
ROOT_ERROR = 0.01  # The polynomial's largest, which it has at the smallest eigenvalue.
LEAST_STEPS, MARGIN = 10, 1.05  # Lanczos steps find the spectrum's ends from within.
FLOAT32_CONDITION = 1e5  # Beyond this, rounding would move the smallest eigenvalues.


def pixel_covariances(precision: PatchPrecision, channels: int = 1) -> Tensor:
    """Return `(channels, channels, pixels)`, where the signal's first axis holds the channels."""
    dtype = precision.own.dtype
    root = _Root(precision, torch.float32)
    if root.high > FLOAT32_CONDITION * root.low and widest(precision.own.device) != torch.float32:
        root = _Root(precision, torch.float64)
    signs = _random_signs(len(precision.own), 2, root.scale)
    colours = _colour_bits(precision.shape, channels, root.scale)
    sums = root.scale.new_zeros(())
    for batch in range(MOST_BATCHES):
        patterns = _patterns(colours, range(batch * PATTERNS, (batch + 1) * PATTERNS))
        probes = (signs[:, :, None] * patterns[:, None]).flatten(1)
        draws = root(probes).view(channels, -1, 2, PATTERNS)
        sums = sums + torch.stack([(draws * own).sum(3) for own in draws])
        complete = (batch + 1).bit_count() == 1  # Only then are the patterns orthogonal.
        if complete and (batch + 1) * root.degree >= LEAST_PRODUCTS:
            first, second = (sums.detach() / sums.detach()[0, 0].mean(1, keepdim=True)).unbind(3)
            gap, size = ((first + sign * second).square().sum((0, 1)) for sign in (-1, 1))
            if (gap / size).median() < MEDIAN_ERROR**2:
                break
    return (sums.mean(3) / ((batch + 1) * PATTERNS)).to(dtype)


class _Root:
    """Multiplies `(pixels, signals)` by a square root of the covariance."""

    def __init__(self, precision: PatchPrecision, dtype: torch.dtype) -> None:
        self._product = product_with(precision, dtype)
        self.scale = precision.diagonal.rsqrt().to(dtype)[:, None]
        with torch.no_grad():
            self.low, self.high = _spectrum(self._balanced, self.scale)
        self.degree = _degree(self.low, self.high)

    def _balanced(self, signals: Tensor) -> Tensor:
        """Multiply by the precision scaled to a diagonal of ones, whose spectrum is narrower."""
        return self._product(signals * self.scale).mul_(self.scale)

    def __call__(self, signals: Tensor) -> Tensor:
        degree, ends = self.degree, (self.low, self.high)
        weights = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, 2 * degree, ends).coef
        middle, radius = (self.high + self.low) / 2, (self.high - self.low) / 2
        before, last = signals, self._balanced(signals).sub_(signals, alpha=middle).div_(radius)
        total = (float(weights[0]) * before).add_(last, alpha=float(weights[1]))
        for weight in weights[2 : degree + 1].tolist():
            step = self._balanced(last).sub_(last, alpha=middle).mul_(2 / radius)
            before, last = last, step.sub_(before)
            total.add_(last, alpha=weight)
        return total * self.scale


def _degree(low: float, high: float) -> int:
    """Return the degree at which Chebyshev's series for `x ** -0.5` is within `ROOT_ERROR`."""
    # At `low`, the share that is left after k terms is about erfc(sqrt(k * decay)).
    decay = 2 * math.atanh(math.sqrt(low / high))
    return math.ceil(float(torch.tensor(1 - ROOT_ERROR, device="cpu").erfinv()) ** 2 / decay)


def _spectrum(product: Product, like: Tensor) -> tuple[float, float]:
    """Return bounds on the eigenvalues, from as many Lanczos steps as the polynomial will take."""
    from scipy.linalg import eigvalsh_tridiagonal

    vector = _random_signs(len(like), 1, like, seed=1) / len(like) ** 0.5
    before, length = torch.zeros_like(vector), like.new_zeros(())
    steps: list[Tensor] = []
    wanted = LEAST_STEPS
    while len(steps) < MOST_ROUNDS:
        while len(steps) < wanted:
            image = product(vector) - length * before
            along = (image * vector).sum()
            image -= along * vector
            length = image.square().sum().sqrt()
            # Once nothing is left, the vector stays, and repeats an eigenvalue.
            going = length > 10 * torch.finfo(like.dtype).eps
            before, vector = vector, (image / length).where(going, vector)
            steps.append(torch.stack([along, length := length * going]))
        diagonal, beside = np.array(torch.stack(steps).tolist()).T
        if not np.isfinite(diagonal).all():
            raise ArithmeticError("the fused precision holds NaN: a covariance is not positive")
        values = eigvalsh_tridiagonal(diagonal, beside[:-1])
        high = MARGIN * values[-1]
        low = max(values[0] / MARGIN, high * torch.finfo(like.dtype).eps)
        if _degree(low, high) <= len(steps):
            return float(low), float(high)
        wanted = math.ceil(1.3 * len(steps))
    raise NotConvergedError(
        f"the fusion's variance did not converge: the precision's eigenvalues span {high / low:.1e}"
        "; add a little to the covariances' diagonals"
    )


def _random_signs(count: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    """Return the same signs on every device."""
    generator = torch.Generator().manual_seed(seed)
    return (2 * torch.randint(2, (count, columns), generator=generator, device="cpu") - 1).to(like)


def _colour_bits(shape: Shape, channels: int, like: Tensor) -> list[Tensor]:
    """Return flat maps of signs. Each halves the lattice of pixels that agree in all before it."""
    places = torch.unravel_index(torch.arange(math.prod(shape), device=like.device), shape)
    needed, level = (PATTERNS * MOST_BATCHES).bit_length() - 1, 0
    # Channels come first: two that shared a colour would seem fully correlated.
    bits = [places[0] >> digit & 1 for digit in range((channels - 1).bit_length())]
    axes = list(zip(places, shape, strict=True))[channels > 1 :]
    while len(bits) < needed:
        digits = [p >> level & 1 for p, n in axes if n > 2**level]
        bits += [sum(digits, torch.zeros_like(places[0])) & 1, *digits[:0:-1]]  # A checkerboard.
        level += 1
    return [(1 - 2 * bit).to(like.dtype) for bit in bits[:needed]]


def _patterns(bits: list[Tensor], numbers: range) -> Tensor:
    """Return `(pixels, patterns)`: Walsh functions of the pixels' colours."""
    ones = torch.ones_like(bits[0])
    chosen = ([bit for place, bit in enumerate(bits) if n >> place & 1] for n in numbers)
    return torch.stack([torch.stack([ones, *factors]).prod(0) for factors in chosen], 1)
