"""Files beside a picture, checked with GDAL."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.io.second_readers import EXACT

rasterio = pytest.importorskip("rasterio")

PICTURE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8))
WORLD = "2\n0.5\n0.25\n-3\n1000\n5000\n"
FAST = ("--sigma", 5, "--quality", "fast")


def corners(name):
    with rasterio.open(name) as file:
        return [*file.xy(0, 0, offset="ul"), *file.xy(file.height, file.width, offset="ul")]


@pytest.mark.parametrize(
    ("source", "world", "target"),
    [
        ("in.tif", "in.TFW", "out.tif"),
        ("in.png", "in.pgw", "out.jpg"),
        ("in.jpg", "in.wld", "out.png"),
        ("in.bmp", "in.bmpw", "out.tif"),
    ],
)
def test_a_world_file_keeps_the_corners(cli, source, world, target):
    PICTURE.save(source)
    Path(world).write_text(WORLD)
    assert world not in cli("denoise", source, "-o", target, *EXACT)[2]
    assert cli("upscale", source, "-o", f"big-{target}", *FAST)[0] == 0
    assert corners(source)[:2] == [998.875, 5001.25]
    for name in (target, f"big-{target}"):
        assert corners(name) == pytest.approx(corners(source))
    assert f"what {world} holds" in cli("denoise", source, "-o", "out.npy", *EXACT)[2]


@pytest.mark.parametrize("ending", [".RPB", ".IMD", "_RPC.TXT", "_rpc.TXT", ".tif.xmp"])
def test_a_description_of_the_grid_is_carried_or_named(cli, ending):
    PICTURE.save("in.tif")
    Path(f"in{ending}").write_text("LINE_OFF: 6")
    assert "not keep" not in cli("denoise", "in.tif", "-o", "out.tif", *EXACT)[2]
    assert Path(f"out{ending}").read_text() == "LINE_OFF: 6"
    assert f"what in{ending} holds" in cli("upscale", "in.tif", "-o", "big.tif", *FAST)[2]
    assert not Path(f"big{ending}").exists()


def test_gdal_metadata_loses_its_statistics(cli):
    PICTURE.save("in.png")
    Path("in.png.aux.xml").write_text(
        '<PAMDataset><GeoTransform>7, 2, 0, 9, 0, -2</GeoTransform><PAMRasterBand band="1">'
        '<Metadata><MDI key="STATISTICS_MEAN">5</MDI></Metadata></PAMRasterBand></PAMDataset>'
    )
    assert cli("denoise", "in.png", "-o", "out.png", *FAST)[0] == 0
    with rasterio.open("out.png") as file:
        assert (file.transform.to_gdal(), file.tags(1)) == ((7, 2, 0, 9, 0, -2), {})


def test_no_sidecar_is_replaced_unasked(cli):
    PICTURE.save("in.tif")
    Path("in.wld").write_text(WORLD)
    assert cli("denoise", "in.tif", "-o", "in.png", *EXACT)[0] == 0
    assert "is an input" in cli("upscale", "in.tif", "-o", "in.jpg", "--overwrite", *FAST)[2]
    Path("out.wld").write_text("another's")
    assert "out.wld exists" in cli("denoise", "in.tif", "-o", "out.tif", *EXACT)[2]
    assert (Path("in.wld").read_text(), Path("out.wld").read_text()) == (WORLD, "another's")


def test_one_that_an_earlier_output_left_is_named(cli):
    PICTURE.save("in.tif")
    Path("out.tfw").write_text(WORLD)
    assert "out.tfw is there already" in cli("denoise", "in.tif", "-o", "out.tif", *EXACT)[2]


def test_diffusion_gradients_go_with_their_volumes(cli):
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(np.ones((6, 6, 2, 2), np.int16), np.eye(4)), "in.nii.gz")
    Path("in.bval").write_text("0 1000")
    assert cli("denoise", "in.nii.gz", "-o", "out.nii", *EXACT)[0] == 0
    assert Path("out.bval").read_text() == "0 1000"
    assert "what in.bval holds" in cli("denoise", "in.nii.gz", "-o", "other.tif", *EXACT)[2]
