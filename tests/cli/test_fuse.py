"""`torchpatch fuse` on folders of frames, stacks and videos."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from tests.bursts import SIDE, counts, mosaic, shaken, sky, with_noise
from tests.pictures import rms
from torchpatch import io

CLEAN = shaken()
COMMAND = "fuse", "burst", "-o", "out.png", "--quality", "fast", "--quiet"
PLAIN = "--no-denoise", "--quiet"
SKY = sky([(0, 0), (2, 3), (5, 1), (3, 6)])


def save(frames, suffix="png", **options):
    Path("burst").mkdir()
    for index, frame in enumerate(frames):
        pixels = frame.round().clip(0, 255).astype("u1")
        Image.fromarray(pixels).save(f"burst/{index}.{suffix}", **options)


def result():
    return np.array(Image.open("out.png"))


def test_a_folder_is_aligned_and_its_dark_frame_is_named(cli):
    frames = with_noise(CLEAN, 10)
    frames[2] = with_noise(0 * CLEAN[2] + 3, 1)
    save(frames)
    status, _, notes = cli(*COMMAND, "--reference", 1, "--uncertainty", "std.tif")
    assert (status, notes.count("\n"), "2.png is left out" in notes) == (0, 1, True)
    assert rms(result(), CLEAN[1]) < 4.5
    assert tifffile.imread("std.tif").shape == (SIDE, SIDE)


@pytest.mark.parametrize("kind", ["jpeg", "aligned before"])
def test_frames_that_were_processed_beat_their_mean(cli, kind):
    truth = CLEAN[0]
    if kind == "jpeg":
        save(with_noise(np.stack([CLEAN[0]] * 4), 10), "jpg", quality=95)
    else:
        taken = np.stack([ndimage.shift(CLEAN[0], -0.4, mode="reflect")] * 4)
        save([ndimage.shift(y, 0.4, mode="reflect") for y in with_noise(taken, 10)])
        truth = ndimage.shift(taken[0], 0.4, mode="reflect")
    mean = np.mean([np.array(Image.open(path)) for path in Path("burst").iterdir()], 0)
    assert cli(*COMMAND)[0] == 0
    assert rms(result(), truth) < rms(mean, truth)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--reference 2", "from 0 to 1, got 2"),
        ("--sigma 1 --sigma 2 --sigma 3", "3 sigmas for 2 captures"),
        ("--reference 1 --kernel k.txt", "--reference needs alignment"),
        ("--no-denoise --kernel k.txt", "--no-denoise needs alignment"),
        ("--pattern RGBW", "got 'RGBW'"),
        ("", "1.png"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, words, message):
    save(CLEAN[:2])
    Path("burst/1.png").write_bytes(Path("burst/1.png").read_bytes()[:500])
    status, _, error = cli(*COMMAND, *words.split())
    assert (status != 0, message in error, error.count("\n")) == (True, True, 1), error
    assert not Path("out.png").exists()


def with_trail():
    frames = counts(SKY)
    frames[0, :, 30:33] += 200
    return frames.astype("u2")


def trail_left(picture):
    return (picture - SKY[0])[8:, 30:33].mean() / 200


def test_a_fits_cube_loses_its_trail_and_keeps_its_header(cli):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto("in.fits", with_trail(), fits.Header({"OBJECT": "M 51"}))
    assert cli("fuse", "in.fits", "-o", "out.fits", *PLAIN) == (0, "", "")
    assert cli("fuse", "in.fits", "-o", "kept.fits", "--moving", "keep", *PLAIN)[0] == 0
    with fits.open("out.fits") as (unit,):
        unit.verify("exception")
        assert (unit.shape, unit.header["NCOMBINE"], unit.header["OBJECT"]) == ((64, 64), 4, "M 51")
        assert abs(trail_left(unit.data)) < 0.02
    assert trail_left(fits.getdata("kept.fits")) > 0.9


def test_an_mrc_movie_loses_its_trail_and_says_how_many_frames_it_had(cli):
    mrcfile = pytest.importorskip("mrcfile")
    mrcfile.write("in.mrcs", with_trail()[[0, 1, 1, 2, 3]], voxel_size=1.5)
    assert cli("fuse", "in.mrcs", "-o", "out.mrc", *PLAIN)[0] == 0
    assert mrcfile.validate("out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert (file.data.shape, file.voxel_size.x) == ((64, 64), 1.5)
        assert "4 frames combined" in file.get_labels()[-1]
        assert abs(trail_left(file.data)) < 0.02


def test_bayer_fits_files_stay_mosaics(cli):
    fits = pytest.importorskip("astropy.io.fits")
    clean = mosaic(SKY[..., None] * [1, 3, 2])
    Path("burst").mkdir()
    for index, frame in enumerate(counts(clean).astype("u2")):
        fits.writeto(f"burst/{index}.fits", frame, fits.Header({"BAYERPAT": "RGGB"}))
    assert cli("fuse", "burst", "-o", "out.fits", *PLAIN) == (0, "", "")
    assert fits.getheader("out.fits")["BAYERPAT"] == "RGGB"
    assert rms(fits.getdata("out.fits")[8:, 8:], clean[0, 8:, 8:]) < 0.65 * clean.mean() ** 0.5
    fits.setval("burst/2.fits", "BAYERPAT", value="GRBG")
    assert "2.fits: its Bayer pattern is GRBG" in cli("fuse", "burst", "-o", "x.fits")[2]


def test_each_channel_of_a_time_lapse_is_fused_along_time(cli):
    frames = counts(SKY[:, None] * np.array([1, 2])[:, None, None])
    tags = {"resolution": (2, 2), "metadata": {"axes": "TCYX", "unit": "um"}}
    tifffile.imwrite("in.tif", frames, imagej=True, **tags)
    status, _, notes = cli("fuse", "in.tif", "-o", "out.tif", "--reference", 1, "--no-denoise")
    assert (status, "Combined 4 of 4 frames" in notes) == (0, True)
    (picture,) = io.read_all(Path("out.tif"), 10**6).series
    assert (picture.frame_axes, picture.spacing["X"]) == ("C", 0.5)
    assert rms(picture.pixels[1, 8:-8, 8:-8, 0], 2 * SKY[1, 8:-8, 8:-8]) < 12


def test_a_video_is_a_burst(cli):
    av = pytest.importorskip("av")
    with av.open("in.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=SIDE, height=SIDE, pix_fmt="gray")
        for pixels in with_noise(CLEAN[:4], 10).round().clip(0, 255).astype("u1"):
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.color_range = stream.codec_context.color_range = 2
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert cli("fuse", "in.mkv", *COMMAND[2:], "--reference", 2)[0] == 0
    assert rms(result(), CLEAN[2]) < 4.5
