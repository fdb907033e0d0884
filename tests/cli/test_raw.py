"""Raw files that the tests make, against LibRaw's own development of them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

rawpy = pytest.importorskip("rawpy")

BLACK, WHITE = 256, 4095
ROWS, COLUMNS = np.mgrid[:40, :48]
SCENE = np.dstack([200 + 20 * ROWS, 900 + 15 * COLUMNS, 1000 - 12 * ROWS])
X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
CAMERA = ("--gain", 1, "--read-variance", 1, "--black-level", BLACK, "--saturation", WHITE)


def save_dng(pattern="GRBG", orientation=1, exposure=1):
    matrix = (6461, -1164, -857, -3825, 11597, 2534, -416, 1540, 6039)
    tags = [
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, [part for value in matrix for part in (value, 10000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 2, 3)),
    ]
    counts = SCENE
    if pattern:
        period, colours = int(len(pattern) ** 0.5), ["RGB".index(letter) for letter in pattern]
        tags += [(33421, "H", 2, (period, period)), (33422, "B", len(colours), colours)]
        counts = SCENE[ROWS, COLUMNS, np.take(colours, ROWS % period * period + COLUMNS % period)]
    counts = (counts * exposure + BLACK).clip(0, WHITE).astype(np.uint16)
    kind = {"photometric": 32803} if pattern else {"photometric": 34892, "planarconfig": "contig"}
    tifffile.imwrite("in.dng", counts, extratags=tags, metadata=None, **kind)


def developed(bits):
    with rawpy.imread("in.dng") as raw:
        return raw.postprocess(use_camera_wb=True, output_bps=bits, gamma=(2.4, 12.92)).astype(int)


@pytest.mark.parametrize("pattern", ["GRBG", ""], ids=["Bayer", "linear"])
@pytest.mark.parametrize("target", ["out.jpg", "out.avif"])
def test_raw_goes_into_shallow_formats(cli, pattern, target):
    save_dng(pattern, 6)
    status, _, said = cli("denoise", "in.dng", "-o", target, "--sigma", 0)
    assert status == 0, said
    assert "will not keep: the undeveloped sensor data" in said
    with Image.open(target) as result:
        assert np.abs(np.array(result) - developed(8)).mean() < 1.5


@pytest.mark.parametrize(
    ("pattern", "orientation"), [("GRBG", 1), ("BGGR", 6), ("RGGB", 8), ("GBRG", 3)]
)
def test_demosaic_develops_as_libraw_does(cli, pattern, orientation):
    save_dng(pattern, orientation)
    status, _, said = cli("demosaic", "in.dng", "-o", "out.tif", "--sigma", 0)
    assert status == 0, said
    assert np.abs(tifffile.imread("out.tif") - developed(16))[3:-3, 3:-3].mean() < 0.01 * 65535


def test_hdr_takes_the_counts_and_the_pattern_of_the_file(cli):
    np.savetxt("rows.txt", [[1], [1], [4], [4]])
    save_dng("GRBG", 6, np.where(ROWS % 4 < 2, 1, 4))
    status, _, said = cli("hdr", "in.dng", "-o", "out.tif", "--exposure", "rows.txt", *CAMERA)
    assert status == 0, said
    assert np.abs(tifffile.imread("out.tif") / np.rot90(SCENE, -1) - 1).mean() < 0.02


@pytest.mark.parametrize(
    ("pattern", "message"), [(X_TRANS, "is X-Trans"), ("", "linear DNG"), ("GRBG", "is GRBG")]
)
def test_other_sensors_and_patterns_are_refused(cli, pattern, message):
    save_dng(pattern)
    np.savetxt("rows.txt", [[1], [4]])
    for command in (["demosaic"], ["hdr", "--exposure", "rows.txt", *CAMERA]):
        assert message in cli(*command, "in.dng", "-o", "out.tif", "--pattern", "RGGB")[2]


def test_a_raw_burst_is_merged_before_it_is_developed(cli, tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, *ROWS.shape))
    for index, own in enumerate(noise):
        save_dng(orientation=6, exposure=1 + 0.05 * own)
        (tmp_path / "in.dng").rename(f"{index}.dng")
    save_dng(orientation=6, exposure=1 + 0.05 * noise.mean(0))
    frames = [f"{index}.dng" for index in range(4)]
    assert cli("fuse", *frames, "-o", "out.tif", "--no-denoise")[0] == 0
    under_the_shoulder = developed(16) < 0.75 * 65535  # Above it, LibRaw clips and we do not.
    assert np.abs(tifffile.imread("out.tif") - developed(16))[under_the_shoulder].mean() < 100
