"""GeoTIFF through the command, as GDAL reads it."""

import numpy as np
import pytest

from tests.pictures import noisy, photo, rms

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

CLEAN = photo(32, 48).numpy() + 200
NOISY = noisy(photo(32, 48), 10).numpy() + 200
GAP = np.add(*np.mgrid[:32, :48]) < 15
PLACE = rasterio.Affine(10, 0, 5e5, 0, -10, 52e5)
FAST = ("--sigma", 10, "--quality", "fast")


def create(bands=1, dtype="float32", transform=PLACE, **options):
    return rasterio.open(
        "in.tif", "w", "GTiff", 48, 32, bands, "EPSG:32632", transform, dtype, **options
    )


@pytest.mark.parametrize(
    ("dtype", "blank"),
    [("int16", -9999), ("float32", float(np.finfo("f4").min)), ("float32", np.nan)],
)
def test_place_and_no_data_stay(cli, dtype, blank):
    with create(dtype=dtype, nodata=blank, compress="lzw", predictor=2) as file:
        file.write(np.where(GAP, blank, NOISY).astype(dtype))
        file.update_tags(SENSOR="Müller 2")
        file.update_tags(1, STATISTICS_MAXIMUM=999)
        file.set_band_description(1, "red edge")
    status, _, notes = cli("denoise", "in.tif", "-o", "out.tif", "--uncertainty", "std.tif", *FAST)
    assert (status, "will not keep" in notes) == (0, False)
    with rasterio.open("out.tif") as file, rasterio.open("std.tif") as spread:
        for each in (file, spread):
            assert (each.transform, each.crs.to_epsg()) == (PLACE, 32632)
            assert np.array_equal(each.read_masks(1) == 0, GAP)
        np.testing.assert_equal(file.nodata, blank)
        assert (file.tags()["SENSOR"], file.tags(1)) == ("Müller 2", {})
        assert (file.descriptions, file.compression.name) == (("red edge",), "lzw")
        assert rms(file.read(1)[~GAP], CLEAN[0][~GAP]) < 7
    assert "georeferencing" in cli("denoise", "in.tif", "-o", "out.npy", "--sigma", 0)[2]


def test_an_internal_mask_stays_and_overviews_are_made_from_the_result(cli):
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), create(**tiles) as file:
        file.write(np.where(GAP, 1e6, NOISY))
        file.write_mask(~GAP)
        file.build_overviews([2, 4])
    assert cli("denoise", "in.tif", "-o", "out.tif", *FAST)[0] == 0
    with rasterio.open("out.tif") as file, rasterio.open("out.tif", overview_level=0) as half:
        result = file.read(1, masked=True)
        assert (file.overviews(1), file.block_shapes) == ([2, 4], [(16, 16)])
        assert np.array_equal(result.mask, GAP)
        assert rms(result.data[~GAP], CLEAN[0][~GAP]) < 7
        means, level = result.reshape(16, 2, 24, 2).mean((1, 3)), half.read(1, masked=True)
        assert np.array_equal(level.mask, means.mask)
        assert np.abs(level - means).max() < 1e-3


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("place", [PLACE, rasterio.Affine(8, 6, 5e5, 6, -8, 52e5)])
def test_corners_stay_in_place_in_an_enlargement(cli, kind, place):
    with create(transform=place) as file:
        file.update_tags(AREA_OR_POINT=kind)
        file.write(CLEAN)
    assert cli("upscale", "in.tif", "-o", "out.tif", *FAST)[0] == 0
    with rasterio.open("out.tif") as file:
        assert file.shape == (64, 96)
        assert np.allclose(file.transform[:6], np.divide(place[:6], [2, 2, 1] * 2), rtol=0)


def test_bands_beyond_rgb_are_restored_and_alpha_is_not(cli):
    bands = noisy(photo(32, 48).expand(6, 32, 48), 10).numpy().clip(0, 255).astype(np.uint8)
    bands[3] = 255 - GAP
    with create(6, "uint8", photometric="rgb", alpha="yes") as file:
        file.write(bands)
        file.scales, file.offsets = [2] * 6, [-1] * 6
        colours = file.colorinterp
    assert cli("denoise", "in.tif", "-o", "out.tif", "--sigma", 10, "--quality", "fast")[0] == 0
    with rasterio.open("out.tif") as file:
        assert (file.colorinterp, file.scales, file.offsets) == (colours, (2,) * 6, (-1,) * 6)
        assert np.array_equal(file.read(4), bands[3])
        assert all(rms(file.read(band), CLEAN[0] - 200) < 7 for band in (1, 5, 6))


def test_the_no_data_index_of_a_palette_becomes_a_mask(cli):
    with create(dtype="uint8", nodata=0, photometric="palette") as file:
        file.write_colormap(1, {0: (9, 9, 9), 1: (0, 200, 0)})
        file.write(np.uint8(~GAP), 1)
    assert cli("denoise", "in.tif", "-o", "out.tif", "--sigma", 0)[0] == 0
    with rasterio.open("out.tif") as file:
        assert (file.nodata, file.read()[:, -1, -1].tolist()) == (None, [0, 200, 0])
        assert np.array_equal(file.read_masks(1) == 0, GAP)


def test_each_band_goes_to_another_format_in_its_true_units(cli):
    stored = np.random.default_rng(0).integers(1, 999, (2, *GAP.shape)).astype(np.uint16)
    stored[:, GAP] = 0
    with create(2, dtype="uint16", nodata=0) as file:
        file.write(stored)
        file.scales, file.offsets = (0.01, 2), (-3, 0)
    words = ("--sigma", 9, "--quality", "fast", "--uncertainty")
    assert cli("denoise", "in.tif", "-o", "out.tif", *words, "std.tif")[0] == 0
    assert cli("denoise", "in.tif", "-o", "out.npy", *words, "std.npy")[0] == 0
    for name in ("out", "std"):
        with rasterio.open(f"{name}.tif") as file:
            values = file.read(masked=True).astype(float).filled(np.nan).transpose(1, 2, 0)
            true = values * file.scales + file.offsets
        np.testing.assert_allclose(np.load(f"{name}.npy"), true, atol=1e-5)


def test_the_samples_keep_pixels_and_place(shared, cli):
    for name in ("RGB.byte.tif", "float_nan.tif"):
        assert cli("denoise", shared / "files/science" / name, "-o", name, "--sigma", 0)[0] == 0
        with rasterio.open(shared / "files/science" / name) as before, rasterio.open(name) as after:
            np.testing.assert_equal(after.meta, before.meta)
            np.testing.assert_array_equal(after.read(), before.read())
