"""Clean scenes for the simulator, as `(side, side, 3)` floats on 0 to 1."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

Picture = NDArray[np.floating[Any]]


def single(values: ArrayLike) -> Picture:
    """Return an array of float32."""
    return np.asarray(values, np.float32)


def photographs(*folders: Path) -> list[Picture]:
    """Read the PNG files of some folders."""
    if empty := [folder for folder in folders if not any(folder.glob("*.png"))]:
        raise ValueError(f"{empty[0]} holds no PNG files")
    files = [file for folder in folders for file in sorted(folder.glob("*.png"))]
    return list(map(_read, files))


def _read(file: Path) -> Picture:
    if (pixels := cv2.imread(str(file))) is None:
        raise ValueError(f"{file} cannot be read as a picture")
    return pixels[..., ::-1].astype(np.float32) / 255


def between(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose log is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blur(picture: Picture, width: float, height: float | None = None) -> Picture:
    """Blur by a Gaussian."""
    return cv2.GaussianBlur(picture, (0, 0), width, sigmaY=height or width).reshape(picture.shape)


def smooth_field(rng: Generator, side: int, cells: int) -> Picture:
    """Return `(side, side, 1)` of about unit variance, with this many bumps along a side."""
    coarse = rng.standard_normal((cells + 1, cells + 1), np.float32)
    return cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)[..., None]


def cut_out(photos: Sequence[Picture], rng: Generator, side: int, zoom: float) -> Picture:
    """Return part of a photograph, enlarged by `zoom` and turned."""
    chosen = rng.integers(len(photos), size=rng.integers(1, 4))  # Favour detail over sky.
    extent = min(round(side / zoom), *(min(photos[index].shape[:2]) for index in chosen))
    parts = []
    for index in chosen:
        top, left = (rng.integers(length - extent + 1) for length in photos[index].shape[:2])
        parts.append(photos[index][top : top + extent, left : left + extent])
    part = max(parts, key=lambda part: np.abs(np.diff(part[::8, :, 1])).mean())
    shrinking = rng.choice([cv2.INTER_AREA, cv2.INTER_AREA, cv2.INTER_LINEAR])
    how = shrinking if extent > side else cv2.INTER_CUBIC
    part = np.rot90(cv2.resize(part, (side, side), interpolation=int(how)), int(rng.integers(4)))
    return np.ascontiguousarray(part)


def crop(photos: Sequence[Picture], rng: Generator, side: int, zoom: float) -> Picture:
    """Do as `cut_out` does, and change the colours."""
    part = cut_out(photos, rng, side, zoom)
    grey = part @ np.full((3, 3), 1 / 3, np.float32)
    tint = np.exp(rng.normal(0, 0.3 * rng.random(), 3)).astype(np.float32)
    part = (grey + between(rng, 0.6, 2.2) * (part - grey)) * tint
    return np.ascontiguousarray(part[..., rng.permutation(3)].clip(0, 1))


def lettering(rng: Generator, side: int, size: float) -> Picture:
    """Return the ink of lines of text, or of a line drawing, as `(side, side, 1)`."""
    ink = np.zeros((side, side), np.uint8)
    style = cv2.LINE_AA if rng.random() < 0.8 else cv2.LINE_8
    stroke = max(round(size * rng.uniform(0.8, 3)), 1)
    if rng.random() < 0.65:
        for row in range(0, side + 20, int(size * rng.uniform(28, 70))):
            words = "".join(rng.choice(list("etaoin shrdlu cmfw ETAO 0123"), 60))
            cv2.putText(ink, words, (2, row), int(rng.integers(5)), size, 255, stroke, style)
    else:
        for _ in range(rng.integers(3, 40)):
            start, end = rng.integers(-20, side + 20, (2, 2)).tolist()
            cv2.line(ink, start, end, 255, stroke, style)
            cv2.circle(ink, start, int(rng.integers(3, 60)), 255, stroke, style)
    return ink[..., None].astype(np.float32) / 255


def page(rng: Generator, side: int) -> Picture:
    """Return text or a drawing on white, on black or on a colour."""
    shade = np.float32([1, 0, rng.random()][rng.integers(3)])
    paper = np.full(3, shade) if shade in (0, 1) else rng.uniform(0, 1, 3).astype(np.float32)
    ink = single(np.abs(1 - paper.round() - rng.uniform(0, 0.5, 3) * rng.integers(2)))
    return paper + (ink - paper) * lettering(rng, side, rng.uniform(0.25, 0.9))


def still_life(photos: Sequence[Picture], rng: Generator, side: int) -> Picture:
    """Return objects with sharp outlines and little texture, as a sensor's own pixels show them."""
    scene = crop(photos, rng, side, between(rng, 1.5, 8))
    for _ in range(rng.integers(1, 6)):
        if rng.random() < 0.3:
            cover = lettering(rng, side, rng.uniform(0.6, 2.5)) * (smooth_field(rng, side, 2) > 0.3)
        else:
            edge = smooth_field(rng, side, int(rng.integers(1, 5))) - rng.uniform(0, 1)
            cover = (edge * 60).clip(0, 1)
        surface = crop(photos, rng, side, between(rng, 1, 10))
        colour = rng.random(3, np.float32) if rng.random() < 0.6 else np.float32(rng.random())
        surface = surface + np.float32(rng.random() ** 0.5) * (colour - surface)
        scene = scene + cover * (surface - scene)
    return blur(scene, between(rng, 0.5, 1.6))


def specimen(photos: Sequence[Picture], rng: Generator, side: int) -> Picture:
    """Return filaments, spots and nuclei on a dark background, through a microscope's blur."""
    scene = np.zeros((side, side, 1), np.float32)
    if rng.random() < 0.55:
        heading, spread = rng.uniform(0, np.pi), between(rng, 0.1, 3)
        for _ in range(int(between(rng, 5, 250))):
            turns = heading + spread * rng.normal() + rng.normal(0, 0.12, 14).cumsum()
            steps = np.stack([np.cos(turns), np.sin(turns)], 1) * rng.uniform(2, 14)
            path = (rng.uniform(-30, side, 2) + steps.cumsum(0)) * 16
            line = np.zeros((side, side), np.uint8)
            cv2.polylines(line, [path.astype(np.int32)], False, 255, 1, cv2.LINE_AA, 4)
            scene[..., 0] += line * np.float32(rng.random() ** 2 / 255)
    if rng.random() < 0.45:
        places = rng.integers(side, size=(2, int(between(rng, 5, 600))))
        scene[places[0], places[1], 0] += rng.lognormal(1, between(rng, 0.3, 2), places.shape[1])
    texture = crop(photos, rng, side, between(rng, 0.5, 3))[..., :1]
    if rng.random() < 0.5 or not scene.any():
        bodies = (smooth_field(rng, side, int(rng.integers(3, 9))) - rng.uniform(0, 1.2)) * 12
        scene += bodies.clip(0, 1) * (texture + rng.uniform(0, 0.6))
    else:
        scene += np.maximum(texture - np.quantile(texture, rng.uniform(0.1, 0.9)), 0) * rng.random()
    if rng.random() < 0.7:  # Cells are faintly textured all over, down to the optics' limit.
        fibres = blur(rng.standard_normal(scene.shape, np.float32), 0.7, between(rng, 0.7, 8))
        turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.uniform(0, 180), 1)
        fibres = cv2.warpAffine(fibres, turn, (side, side), borderMode=cv2.BORDER_REFLECT)
        haze = scene + rng.random() * blur(scene, 5)
        scene = haze * np.exp(between(rng, 0.1, 0.6) * fibres[..., None] / fibres.std())
    scene = blur(scene, between(rng, 0.7, 2.5)) + rng.random() ** 2 * blur(scene, 6)
    scene = scene / (np.quantile(scene, 0.999) + 1e-3 * scene.max() + 1e-9)
    background = between(rng, 0.003, 0.3) * np.exp(0.3 * smooth_field(rng, side, 2))
    return single((scene + background) * rng.uniform(0.3, 1) / (1 + background.mean())).repeat(3, 2)


def roughened(scene: Picture, rng: Generator) -> Picture:
    """Cover a scene with sand, rock or bark. Unlike noise, such textures are patchy and skewed."""
    side, grain = len(scene), between(rng, 0.3, 1.1)
    stretch = between(rng, 1, 3) if rng.random() < 0.4 else 1

    def field(width: float) -> Picture:
        values = blur(rng.standard_normal((side, side, 1), np.float32), width, width * stretch)
        return values / values.std()

    texture = field(grain) * np.exp(rng.uniform(0.15, 0.5) * field(between(rng, 0.8, 5)))
    specks = np.maximum(field(grain * rng.uniform(1, 2)) - rng.uniform(1, 2.3), 0)
    texture += specks * rng.uniform(1.5, 6) * rng.choice([-1, -1, 1])
    texture += rng.uniform(0.1, 0.8) * field(between(rng, 1.5, 5))
    texture *= np.exp(rng.uniform(0, 0.4) * smooth_field(rng, side, 3))
    colour = 1 + rng.normal(0, 0.12, 3)
    factor = np.exp(between(rng, 0.03, 0.25) * np.rot90(texture, int(rng.integers(2))) * colour)
    return single(scene * factor).clip(0, 1)


def ordinary(photos: Sequence[Picture], rng: Generator, side: int) -> Picture:
    """Return a sharp picture of any kind."""
    kind = rng.random()
    if kind < 0.1:
        return page(rng, side)
    if kind < 0.17:
        return still_life(photos, rng, side)
    if kind < 0.22:
        return specimen(photos, rng, side).clip(0, 1)
    if kind < 0.37:
        return roughened(crop(photos, rng, side, between(rng, 1, 8)), rng)
    scene = crop(photos, rng, side, 1.0 if rng.random() < 0.35 else between(rng, 0.33, 2))
    if rng.random() < 0.2:  # Photographs hold few regular textures.
        down, across = np.mgrid[:side, :side, :1][:2]
        pitch, angle = between(rng, 0.4, 2.5), rng.uniform(0, np.pi)
        phase = pitch * (down * np.cos(angle) + across * np.sin(angle))
        weave = np.sin(phase + rng.uniform(0, 8) * smooth_field(rng, side, 4))
        cover = (smooth_field(rng, side, 2) * 30 + 10).clip(0, 1)
        scene = single(scene * (1 + rng.uniform(0.05, 0.5) * weave * cover))
    if rng.random() < 0.3:
        scene = scene + rng.uniform(0.3, 1.5) * (scene - blur(scene, rng.uniform(0.6, 2)))
    elif rng.random() < 0.15:
        scene = blur(scene, between(rng, 0.4, 3), between(rng, 0.4, 3))
    return scene.clip(0, 1) ** np.float32(between(rng, 0.7, 1.6))


def mottled(scene: Picture, rng: Generator, contrast: float) -> Picture:
    """Give a scene faint detail at all scales, as every real surface and tissue has."""
    width, pink = between(rng, 0.4, 1.2), np.zeros_like(scene[..., :1])
    for octave in range(4):
        band = blur(rng.standard_normal(pink.shape, np.float32), width * 2**octave)
        pink += np.float32(rng.uniform(0.3, 1)) * band / band.std()
    return scene * np.exp(np.float32(contrast) * pink / pink.std())


def fibrous(scene: Picture, rng: Generator) -> Picture:
    """Cover a scene with fine fibres, as in a cell, whose direction changes by patches."""
    side, total = len(scene), np.zeros_like(scene[..., :1])
    weights = total + np.float32(1e-6)
    width, length = between(rng, 0.9, 2), between(rng, 5, 16)
    for _ in range(3):
        fibres = blur(rng.standard_normal((side, side, 1), np.float32), width, length)
        turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.uniform(0, 180), 1)
        fibres = cv2.warpAffine(fibres, turn, (side, side), borderMode=cv2.BORDER_REFLECT)
        weight = np.exp(2 * smooth_field(rng, side, 3))
        total, weights = total + weight * fibres[..., None] / fibres.std(), weights + weight
    return scene * np.exp(np.float32(between(rng, 0.08, 0.35)) * total / weights)


def panels(rng: Generator, side: int) -> Picture:
    """Return walls, cards and boxes: flat colours with straight edges, under uneven light."""

    def colour() -> Picture:
        grey = between(rng, 0.1, 0.9)
        return (grey * np.exp(rng.normal(0, 0.7 * rng.random() ** 1.5, 3))).astype(np.float32)

    down, across = np.mgrid[:side, :side, :1][:2].astype(np.float32)
    scene, turn = colour() + 0 * down, rng.uniform(0, np.pi) * rng.choice([0.03, 1])
    for _ in range(rng.integers(5)):
        cover, angle = np.float32(1), turn + rng.integers(4) * np.pi / 2
        for quarter in range(rng.integers(1, 3)):
            cosine, sine = (float(f(angle + quarter * np.pi / 2)) for f in (np.cos, np.sin))
            depth = (down - side / 2) * cosine + (across - side / 2) * sine
            cover = cover * (depth + side * rng.uniform(-0.4, 0.4)).clip(0, 1)
        scene = scene + cover * (colour() - scene)
    light = np.exp(rng.uniform(0, 0.15) * smooth_field(rng, side, int(rng.integers(1, 4))))
    return blur(scene * light, between(rng, 0.6, 3))


def close_up(photos: Sequence[Picture], rng: Generator, side: int) -> Picture:
    """Return a scene at a sensor's own resolution, where a lens leaves little fine detail."""
    if (kind := rng.random()) < 0.15:
        scene = panels(rng, side).clip(0, 1)
    elif kind < 0.35:
        scene = still_life(photos, rng, side).clip(0, 1)
    else:
        part = (crop if rng.random() < 0.4 else cut_out)(photos, rng, side, between(rng, 0.7, 4))
        scene = blur(part, between(rng, 0.4, 1.3))
    if rng.random() < 0.25:  # Cloth, skin and paper: textures that are about as weak as the noise.
        cover = (20 * (smooth_field(rng, side, 2) + rng.uniform(0, 1.5))).clip(0, 1)
        scene = scene + cover * blur(roughened(scene, rng) - scene, between(rng, 0.5, 1.2))
    if rng.random() < 0.6:
        scene = mottled(scene, rng, between(rng, 0.003, 0.04))
    return scene.clip(0, 1)
