"""Raw in, DNG out: against LibRaw, darktable, exiftool and the simulation's truth."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests import raws
from tests.io.test_outputs import posix, room_for
from tests.raws import BLACK, GAIN, READ, WHITE, X_TRANS, developed, light_in, light_of, noisy

rawpy = pytest.importorskip("rawpy")

FAST = ("--quality", "fast")
EACH_PATTERN = pytest.mark.parametrize("pattern", ["GRBG", X_TRANS], ids=["Bayer", "X-Trans"])


def program(name):
    return shutil.which(name) or pytest.skip(f"needs {name} on PATH")


def done(outcome):
    assert outcome[0] == 0, outcome[2]
    return outcome[2]


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


@EACH_PATTERN
def test_strength_zero_renders_as_the_input_does(cli, pattern):
    scene = np.tile(raws.SCENE, (5, 4, 1))  # LibRaw develops no X-Trans under 512 pixels a side.
    raws.save("in.dng", noisy(light_of(pattern, scene)), pattern, 12, more=[(274, "H", 1, 6)])
    done(cli("denoise", "in.dng", "-o", "out.dng", "--strength", 0))
    np.testing.assert_allclose(light_in("out.dng"), light_in("in.dng"), atol=1e-6)
    assert np.abs(developed("out.dng") - developed("in.dng")).mean() < 0.3


def test_a_real_file_renders_as_before(cli, shared):
    done(cli("denoise", shared / "raw/colorchart.dng", "-o", "out.dng", "--strength", 0, *FAST))
    assert np.abs(developed("out.dng") - developed(shared / "raw/colorchart.dng")).mean() < 0.3


@EACH_PATTERN
def test_darktable_renders_the_output_as_the_input(cli, pattern, tmp_path):
    command = [program("darktable-cli")]
    options = ["--core", "--configdir", tmp_path / "own", "--cachedir", tmp_path / "own"]
    raws.save("in.dng", noisy(light_of(pattern)), pattern, 12)
    done(cli("denoise", "in.dng", "-o", "out.dng", "--strength", 0))
    for name in ("in", "out"):
        words = [*command, f"{name}.dng", f"{name}.png", *options, "--disable-opencl"]
        subprocess.run(words, check=True, capture_output=True, timeout=200)
    before, after = (np.array(Image.open(f"{name}.png"), float) for name in ("in", "out"))
    assert before.std() > 20 and np.abs(after - before).mean() < 1


@EACH_PATTERN
def test_the_noise_goes_and_the_profile_is_true_of_what_is_left(cli, pattern):
    truth = light_of(pattern)
    raws.save("in.dng", data := noisy(truth), pattern, 24)
    done(cli("denoise", "in.dng", "-o", "out.dng"))
    error = light_in("out.dng") - truth
    assert rms(error) < 0.65 * rms(data - truth)
    with tifffile.TiffFile("out.dng") as file:
        page = raws.page_of(file)
        slopes, offsets = np.reshape(page.tags[51041].value, (3, 2)).T
        assert len(np.unique(page.asarray() % 8)) == 8  # The spare bits are used.
    own, span = raws.colours_of(pattern, truth.shape), WHITE - BLACK
    stated = span**2 * (slopes[own] * truth / span + offsets[own])
    assert 0.6 < np.mean(error**2) / np.mean(stated) < 1.6
    assert 0.8 < np.mean(error**2 < 1.645**2 * stated) < 0.95


def test_clipped_samples_stay_clipped_and_darkness_stays_unbiased(cli):
    truth = light_of("GRBG")
    truth[:40], truth[80:, 100:] = 0, 2 * WHITE
    raws.save("in.dng", data := noisy(truth), border=24)
    done(cli("denoise", "in.dng", "-o", "out.dng", *FAST))
    result = light_in("out.dng")
    np.testing.assert_allclose(result[80:, 100:], WHITE - BLACK)
    assert abs(result[:32].mean() - data[:32].mean()) < 0.05 * READ
    assert (result[:32] < 0).mean() > 0.2


def test_metadata_and_corrections_are_kept(cli):
    exiftool = program("exiftool")
    more = [(700, "B", len(raws.XMP), raws.XMP), (51022, "B", len(raws.WARP), raws.WARP)]
    more += [(50719, "I", 2, (4, 6)), (50720, "I", 2, (130, 100)), (274, "H", 1, 8)]
    raws.save("in.dng", noisy(light_of("GRBG")), border=12, more=more)
    said = {"LensModel": "Acme 50", "ExposureTime": 0.008, "FNumber": 2.8, "ISO": 6400}
    said |= {"GPSLatitude": 48.5, "GPSLatitudeRef": "N", "Rating": 4}
    words = [f"-{name}={value}" for name, value in said.items()]
    subprocess.run([exiftool, "-n", "-overwrite_original", *words, "in.dng"], check=True)
    assert "will not keep" not in done(cli("denoise", "in.dng", "-o", "out.dng", *FAST))
    listed = subprocess.check_output(
        [exiftool, "-n", "-j", "-validate", "-all", "in.dng", "out.dng"]
    )
    before, after = json.loads(listed)
    kept = "Make Model Orientation ColorMatrix1 AsShotNeutral DefaultCropOrigin DefaultCropSize"
    kept += " ActiveArea CFAPattern2"
    assert {name: after[name] for name in said} == said
    assert all(after[name] == before[name] for name in kept.split())
    assert after["Validate"].startswith("0 ") and after["PreviewImageLength"] > 0
    with tifffile.TiffFile("out.dng") as file:
        assert bytes(raws.page_of(file).tags[51022].value) == raws.WARP


def test_demosaic_writes_a_linear_dng(cli):
    raws.save("in.dng", noisy(light_of("RGGB")), "RGGB")
    done(cli("demosaic", "in.dng", "-o", "out.dng", *FAST))
    with tifffile.TiffFile("out.dng") as file:
        assert raws.page_of(file).photometric == 34892
    as_sensed = {"use_camera_wb": False, "user_wb": [1] * 4, "output_color": rawpy.ColorSpace.raw}
    truth = 255 * (1.055 * raws.SCENE.clip(0.0031) ** (1 / 2.4) - 0.055)
    ours, libraws = (rms(developed(name, **as_sensed) - truth) for name in ("out.dng", "in.dng"))
    assert ours < 0.7 * libraws


def test_fuse_writes_a_mosaic(cli):
    truth = light_of("GRBG")
    for seed in range(4):
        raws.save(f"{seed}.dng", noisy(truth, seed))
    done(cli("fuse", *(f"{seed}.dng" for seed in range(4)), "-o", "out.dng", *FAST))
    assert rms(light_in("out.dng") - truth) < 0.5 * np.sqrt(GAIN * truth.mean() + READ**2)


def test_a_folder_of_raw_files_gives_dngs(cli):
    Path("in").mkdir()
    raws.save("in/a.dng", light_of("GRBG")[:48, :48])
    shutil.copy("in/a.dng", "in/b.tif")
    done(cli("denoise", "in", "-o", "out", "--sigma", 0))
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.dng", "b.tif.dng"]


@pytest.mark.parametrize("command", ["denoise", "demosaic"])
def test_a_black_pattern_and_the_pixels_shape_are_followed(cli, command):
    flat, black = np.full((48, 48), 400.0), BLACK + 8 * np.arange(16).reshape(4, 4)
    raws.save("in.dng", flat, black=black, more=[(50718, "2I", 2, (2, 1, 1, 1))])
    done(cli(command, "in.dng", "-o", "out.tif", "--sigma", 0))
    result = tifffile.imread("out.tif")[6:-6, 12:-12].astype(float)
    assert result.shape == (36, 72, 3) and result.std((0, 1)).max() < 0.002 * 65535


@pytest.mark.parametrize("name", ["out.tif", "out.png", "out.jpg"])
def test_developed_outputs_have_a_profile_and_the_exif(cli, name):
    raws.save("in.dng", light_of("GRBG"))
    done(cli("denoise", "in.dng", "-o", name, "--sigma", 0))
    with Image.open(name) as result:
        assert b"sRGB" in result.info["icc_profile"].replace(b"\0", b"")
        assert result.getexif()[272] == "Acme One"


def test_exr_is_linear_and_brightening_clips_nothing(cli):
    exr = pytest.importorskip("OpenEXR")
    ramp = np.full((120, 144), 0.02)
    ramp[:8] = np.linspace(0.1, 0.45, 144)
    ramp[:8, :130] = 0.02  # So the highlight is under 1% of the picture.
    ramp[:8, 130:] = np.linspace(0.3, 0.9, 14)
    raws.save("in.dng", light_of("GRBG", ramp[..., None] * (0.5, 1, 2 / 3)))
    for name in ("out.exr", "out.tif"):
        done(cli("denoise", "in.dng", "-o", name, "--sigma", 0))
    with exr.File("out.exr") as file:
        np.testing.assert_allclose(file.channels()["RGB"].pixels[60, 60], 0.02, rtol=0.03)
    assert (np.diff(tifffile.imread("out.tif")[3, 133:141:2, 1].astype(int)) > 0).all()


def test_a_raw_under_another_suffix_is_not_taken_for_its_thumbnail(cli):
    raws.save("in.dng", light_of("GRBG"))
    done(cli("denoise", "in.dng", "-o", "nested.dng", "--sigma", 0))
    Path("nested.dng").rename("shot.xyz")
    assert "filters GRBG" in cli("info", "shot.xyz")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("denoise", "in.png"), "a DNG holds sensor data"),
        (("upscale", "in.dng"), "a DNG holds sensor data"),
        (("denoise", "in.dng", "--dtype", "float32"), "a DNG has 16 bits"),
    ],
)
def test_what_no_dng_can_hold_is_refused(cli, words, message):
    raws.save("in.dng", light_of("GRBG"))
    Image.new("RGB", (32, 32)).save("in.png")
    status, _, said = cli(*words, "-o", "out.dng")
    assert status == 1 and message in said and not Path("out.dng").exists()


@posix
def test_a_dng_that_did_not_fit_is_not_published(cli):
    raws.save("in.dng", light_of("GRBG"))
    done(cli("denoise", "in.dng", "-o", "whole.dng", "--sigma", 0))
    with room_for(Path("whole.dng").stat().st_size - 20):
        assert "File too large" in cli("denoise", "in.dng", "-o", "cut.dng", "--sigma", 0)[2]
    assert sorted(path.name for path in Path().iterdir()) == ["in.dng", "whole.dng"]
