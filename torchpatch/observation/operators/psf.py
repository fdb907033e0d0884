"""The point spread functions of an ideal fluorescence microscope.

The focus is the vectorial Debye integral for unpolarised light (Richards and Wolf, Proc. R. Soc.
A 253, 1959). It is round, so it is tabulated over `(depths, radii)` and then laid on the voxels.
Lengths are in micrometres, but for the wavelengths that callers give, in nanometres.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

WAVELENGTHS = (150, 2500)  # Nanometres, from deep ultraviolet to infrared. Others are other units.
INDICES = (1, 2)  # From air to beyond any immersion oil.
WIDEST_PINHOLE = 20  # Airy units. More is a diameter in micrometres.
# A step, over the distance to the first dark ring or point. Others are other units, or a camera's
# pixel that was not divided by the magnification.
LATERAL_STEPS, AXIAL_STEPS = (0.005, 10), (0.001, 30)
AIRY_RADII = 8  # The default half-width in focus, which holds 98% of the light.
FOCAL_DEPTHS = 6  # The default half-depth, where the axis has a few thousandths of the peak.
CONE_SHARE = 0.8  # Of the light out of focus, inside the default width. The rest fans out far.
CONFOCAL_REACH = 3  # Airy radii and focal depths, and one more for each Airy unit of pinhole.
LONGEST_SIDE = 255  # Of a default kernel, which bounds the time and memory.
TABLE_STEPS = 64  # For each Airy radius. Interpolating then errs by under 0.1% of the peak.
SUBSAMPLES = 3  # For each Nyquist step of a coarse voxel: its mean then errs by about 1%.
SPARE_NODES = 24  # Beyond the one for every two radians of phase that the quadrature needs.


@dataclass(frozen=True)
class Focus:
    """An objective's focus for one wavelength, in nanometres and in vacuum."""

    aperture: float
    wavelength: float
    refractive_index: float

    def __post_init__(self) -> None:
        _check("the refractive index", self.refractive_index, INDICES, "")
        _check("a wavelength", self.wavelength, WAVELENGTHS, " nanometres")
        if not 0 < self.aperture < self.refractive_index:
            raise ValueError(
                "the numerical aperture must be above 0 and below the refractive index, "
                f"{self.refractive_index:g}, got {self.aperture:g}: air has 1, water 1.33 and "
                "oil 1.515"
            )

    @property
    def half_angle(self) -> float:
        """That of the cone of light."""
        return math.asin(self.aperture / self.refractive_index)

    @property
    def wavenumber(self) -> float:
        """Radians a micrometre, in the medium."""
        return 2000 * math.pi * self.refractive_index / self.wavelength

    @property
    def airy_radius(self) -> float:
        """The distance to the first dark ring."""
        return 0.61 * self.wavelength / 1000 / self.aperture

    @property
    def depth(self) -> float:
        """The distance to the first dark point on the axis."""
        return 2 * math.pi / (self.wavenumber * (1 - math.cos(self.half_angle)))

    @property
    def bandwidth(self) -> Floats:
        """The intensity's highest axial and lateral frequency, in cycles a micrometre."""
        return np.array([1 / self.depth, 2000 * self.aperture / self.wavelength])

    def intensity(self, depths: Floats, radii: Floats) -> Floats:
        """Return `|I0|² + 2 |I1|² + |I2|²` over `(depths, radii)`."""
        from scipy import special

        phase = self.wavenumber * (radii.max() + depths.max()) * math.sin(self.half_angle)
        nodes, weights = special.roots_legendre(int(phase / 2) + SPARE_NODES)
        angles = self.half_angle * (nodes + 1) / 2
        sin, cos = np.sin(angles), np.cos(angles)
        waves = np.exp(1j * self.wavenumber * np.outer(depths, cos)) * weights * np.sqrt(cos) * sin
        across = self.wavenumber * np.outer(sin, radii)
        i0 = (waves * (1 + cos)) @ special.j0(across)
        i1 = (waves * sin) @ special.j1(across)
        i2 = (waves * (1 - cos)) @ special.jv(2, across)
        return np.abs(i0) ** 2 + 2 * np.abs(i1) ** 2 + np.abs(i2) ** 2


class _Spot(NamedTuple):
    """A round PSF. `bandwidth` and `reach`, its default half-size, are axial and then lateral."""

    intensity: Callable[[Floats, Floats], Floats]
    focus: Focus
    bandwidth: Floats
    reach: tuple[float, float]


def widefield(
    emission: Focus, voxel_size: float | Sequence[float], shape: Sequence[int] | None
) -> Floats:
    """Return the image of a glowing point, which sums to one."""
    steps = _steps(voxel_size, emission)
    depth = FOCAL_DEPTHS * emission.depth if len(steps) == 3 else 0
    slope = math.tan(math.asin(math.sqrt(CONE_SHARE) * math.sin(emission.half_angle)))
    reach = depth, max(AIRY_RADII * emission.airy_radius, slope * depth)
    return _on_voxels(_Spot(emission.intensity, emission, emission.bandwidth, reach), steps, shape)


def confocal(
    excitation: Focus,
    emission: Focus,
    pinhole: float,
    voxel_size: float | Sequence[float],
    shape: Sequence[int] | None,
) -> Floats:
    """Return the laser's focus times the share of a point's image that passes the pinhole."""
    _check("the pinhole", pinhole, (0, WIDEST_PINHOLE), " Airy units")
    if excitation.wavelength > emission.wavelength:
        raise ValueError(
            f"the excitation, {excitation.wavelength:g} nm, must not be longer than the emitted "
            f"wavelength, {emission.wavelength:g} nm: are they swapped?"
        )

    def intensity(depths: Floats, radii: Floats) -> Floats:
        passed = _through_pinhole(emission, pinhole * emission.airy_radius, depths, radii)
        return excitation.intensity(depths, radii) * passed

    scale = CONFOCAL_REACH + pinhole
    reach = min(scale, FOCAL_DEPTHS) * emission.depth, scale * emission.airy_radius
    spot = _Spot(intensity, excitation, excitation.bandwidth + emission.bandwidth, reach)
    return _on_voxels(spot, _steps(voxel_size, emission), shape)


def _through_pinhole(emission: Focus, opening: float, depths: Floats, radii: Floats) -> Floats:
    """Sum a point's image, ring by ring, over a disk of radius `opening` at each of `radii`."""
    step = emission.airy_radius / TABLE_STEPS
    if opening < step:
        return emission.intensity(depths, radii)
    rings = np.arange(0, radii.max() + opening + step, step)
    inside = _overlap(rings[:, None] + step / 2, opening, radii)
    return emission.intensity(depths, rings) @ np.diff(inside, axis=0, prepend=0)


def _overlap(first: Floats, second: float, distance: Floats) -> Floats:
    """Return the area that two disks of these radii share: a segment of each."""
    distance = distance.clip(min=1e-9 * second)

    def segment(own: Floats | float, other: Floats | float) -> Floats:
        angle = np.arccos(((distance**2 + own**2 - other**2) / (2 * distance * own)).clip(-1, 1))
        return own**2 * (angle - np.sin(2 * angle) / 2)

    return segment(first, second) + segment(second, first)


def _check(name: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"{name} must be {limits[0]:.3g} to {limits[1]:g}{unit}, got {value:g}")


def _steps(voxel_size: float | Sequence[float], focus: Focus) -> list[float]:
    """Return a voxel's size along each axis, and refuse one that is in other units."""
    steps = np.array(voxel_size, dtype=float).ravel().tolist()
    if len(steps) not in (1, 2, 3):
        raise ValueError(f"the voxel size must be a number, (Y, X) or (Z, Y, X), got {voxel_size}")
    steps = steps * 2 if len(steps) == 1 else steps
    scales = [(focus.depth, AXIAL_STEPS), *[(focus.airy_radius, LATERAL_STEPS)] * 2]
    for step, axis, (scale, (low, high)) in zip(steps[::-1], "XYZ", scales[::-1], strict=False):
        name = f"with these optics, the voxel size along {axis}"
        _check(name, step, (low * scale, round(high * scale, 1)), " micrometres in the sample")
    return steps


def _on_voxels(spot: _Spot, steps: list[float], shape: Sequence[int] | None) -> Floats:
    """Return a spot on voxels, centred at `size // 2`. One octant is computed, and mirrored."""
    kinds = [0, 1, 1][-len(steps) :]  # Axial or lateral.
    if shape is None:
        halves = (math.ceil(spot.reach[k] / step) for k, step in zip(kinds, steps, strict=True))
        shape = [min(2 * half + 1, LONGEST_SIDE) for half in halves]
    if np.shape(shape) != (len(steps),) or any(n < 1 or n != int(n) for n in shape):
        raise ValueError(f"shape must hold {len(steps)} positive integers, got {shape}")
    axes = zip(shape, steps, spot.bandwidth[kinds], strict=True)
    *axial, rows, columns = (_samples(int(n) // 2 + 1, step, band) for n, step, band in axes)
    depths = axial[0] if axial else np.zeros((1, 1))

    distances = np.hypot(rows[:, :, None, None], columns)
    step = spot.focus.airy_radius / TABLE_STEPS
    radii = np.arange(0, distances.max() + 2 * step, step)
    table = spot.intensity(depths.ravel(), radii).reshape(*depths.shape, -1).mean(1)
    octant = np.stack([np.interp(distances, radii, plane).mean((1, 3)) for plane in table])
    mirrors = np.ix_(*(np.abs(np.arange(int(n)) - int(n) // 2) for n in shape))
    kernel = (octant if axial else octant[0])[mirrors]
    return kernel / kernel.sum()


def _samples(count: int, step: float, bandwidth: float) -> Floats:
    """Return `(voxels, samples)` distances from the focus along one axis.

    At Nyquist's rate the centres say all. A coarser voxel could miss light, so it is averaged.
    """
    coarseness = 2 * bandwidth * step
    samples = math.ceil(SUBSAMPLES * coarseness) if coarseness > 1 else 1
    return step * np.abs(np.arange(count)[:, None] + (np.arange(samples) + 0.5) / samples - 0.5)
