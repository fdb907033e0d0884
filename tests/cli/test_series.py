"""What holds for any format: series stay apart, gaps stay gaps, and the command says so."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.pictures import noisy, photo, rms
from torchpatch import io
from torchpatch.io import registry
from torchpatch.io.content import Content, Format, Plan, starting_with

CLEAN = photo(32, 32)[0].numpy()
NOISY = noisy(photo(32, 32), 10)[0].numpy()


@pytest.fixture
def holding(monkeypatch, cli):
    """Make `in.toy` hold these series, and return what is written to each `.toy` file."""

    def hold(*series, **more):
        written = {}

        def plan(content, path):
            def write(target):
                written[path.name] = content
                target.touch()

            return Plan({path: write})

        def read(*_):
            return Content(series, **more)

        toy = Format("toy", (".toy",), starting_with(b"TOY"), read, plan, several=True)
        known = (toy, *registry.all_formats())
        monkeypatch.setattr(registry, "all_formats", lambda: known)
        Path("in.toy").write_bytes(b"TOY")
        return written

    return hold


def test_series_are_restored_apart_and_passive_ones_pass(cli, holding):
    depth = io.Picture(NOISY[..., None], name="depth", passive=True)
    written = holding(io.Picture(NOISY[..., None]), depth, io.Picture(NOISY[:24, :, None] + 1000))
    status, _, notes = cli(
        "denoise", "in.toy", "-o", "out.toy", "--sigma", 10, "--uncertainty", "std.toy"
    )
    assert status == 0
    assert "Not restored: depth" in notes
    first, passed, second = (picture.pixels[..., 0] for picture in written["out.toy"].series)
    assert rms(first, CLEAN) < 7
    assert rms(second - 1000, CLEAN[:24]) < 7
    assert np.array_equal(passed, NOISY)
    assert [picture.measure for picture in written["std.toy"].series] == [True, True]


def test_a_format_for_one_series_is_refused_for_two(cli, holding):
    holding(io.Picture(NOISY[..., None]), io.Picture(NOISY[..., None]))
    status, _, notes = cli("denoise", "in.toy", "-o", "out.npy")
    assert status == 1
    assert "cannot hold 2 series" in notes
    assert "Estimated" not in notes


def test_what_is_dropped_is_named_before_the_work(cli, holding):
    picture = io.Picture(NOISY[..., None], spacing={"X": 0.1, "Y": 0.1})
    holding(picture, own=("the stage's log",), lost=("the thumbnail",))
    notes = cli("denoise", "in.toy", "-o", "out.npy", "--quality", "fast")[2]
    assert notes.index("the thumbnail; the stage's log; spacing") < notes.index("Estimated")
    notes = cli("denoise", "in.toy", "-o", "out.toy", "--sigma", 0, "--quiet")[2]
    assert notes == "out.toy will not keep: the thumbnail\n"


def test_no_output_replaces_a_part_of_the_input(cli, holding):
    np.save("part.npy", NOISY)
    holding(io.Picture(NOISY[..., None]), parts=(Path("part.npy"),))
    assert "is an input" in cli("denoise", "in.toy", "-o", "part.npy", "--overwrite")[2]
    assert np.array_equal(np.load("part.npy"), NOISY)


def test_sigma_and_uncertainty_are_in_true_units(cli, holding):
    stored = np.round((NOISY + 1000) * 4).astype(np.int16)[..., None]
    holding(io.Picture(stored, scale=0.25, offset=-1000))
    assert (
        cli("denoise", "in.toy", "-o", "out.npy", "--sigma", 10, "--uncertainty", "std.npy")[0] == 0
    )
    error = rms(np.load("out.npy"), CLEAN)
    assert error < 7
    assert rms(np.load("std.npy"), 0) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize(
    ("words", "zoom"), [("denoise", 1), ("deblur --kernel k.npy", 1), ("upscale", 2)]
)
@pytest.mark.parametrize("mark", [np.nan, -9999])
def test_gaps_stay_and_do_not_harm_their_neighbours(cli, holding, words, zoom, mark):
    gap = np.add(*np.mgrid[:32, :32]) < 14
    np.save("k.npy", np.outer([1, 6, 1], [1, 6, 1]))
    written = holding(io.Picture(np.where(gap, mark, NOISY)[..., None], blank=-9999))
    options = ("--sigma", 10, "--quality", "fast", "--uncertainty", "std.toy")
    assert cli(*words.split(), "in.toy", "-o", "out.toy", *options)[0] == 0
    result, spread = (written[name].series[0].pixels[..., 0] for name in ("out.toy", "std.toy"))
    gap, clean = (values.repeat(zoom, 0).repeat(zoom, 1) for values in (gap, CLEAN))
    np.testing.assert_array_equal(result[gap], mark)
    assert np.abs(result - clean)[~gap].max() < 70
    assert np.array_equal(np.isnan(spread), gap)


def test_a_restored_pixel_never_becomes_no_data():
    picture = io.Picture(np.array([[[0], [3], [9]]], np.uint8), blank=0)
    result = picture.with_batch(np.array([[[[5, 0, 8]]]], np.uint8))
    assert result.pixels.ravel().tolist() == [0, 1, 8]


def test_inpaint_fills_what_has_no_data(cli):
    holed = CLEAN.copy()
    holed[10:12, 5:25] = np.nan
    np.save("in.npy", holed)
    assert cli("inpaint", "in.npy", "-o", "out.npy", "--quality", "fast")[0] == 0
    assert rms(np.load("out.npy"), CLEAN) < 3


def test_a_volume_is_restored_as_one_unless_it_is_a_tiff(cli, holding):
    stack = noisy(photo(16, 16).expand(8, 16, 16), 10).numpy()
    volume = io.Picture(stack[..., None], "Z", volume=True)
    written = holding(volume)
    options = ("--sigma", 10, "--quality", "fast")
    notes = cli("denoise", "in.toy", "-o", "3.toy", *options)[2]
    assert "depth 8, height 16, width 16: taken as one volume" in notes
    assert (
        "8 pictures, each alone"
        in cli("denoise", "in.toy", "-o", "2.toy", "--ndim", 2, *options)[2]
    )
    errors = [rms(written[f"{n}.toy"].series[0].pixels[..., 0], CLEAN[:16, :16]) for n in (2, 3)]
    assert errors[1] < errors[0]
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert "--ndim 3 does better" in cli("denoise", "in.tif", "-o", "out.tif", *options)[2]


def test_a_folder_is_read_by_content_and_names_what_it_skips(cli):
    Path("in/more").mkdir(parents=True)
    tifffile.imwrite("in/scan.dat", NOISY)
    Path("in/notes.md").write_text("Taken on Monday.")
    status, _, notes = cli("denoise", "in", "-o", "out", "--sigma", 0, "--quiet")
    assert status == 0
    assert "more, notes.md" in notes
    assert np.allclose(tifffile.imread("out/scan.dat.tif"), NOISY, atol=0.01)


def test_info_prints_axes_type_spacing_and_noise(cli, holding):
    flat = 100 + np.random.default_rng(0).normal(size=(3, 2, 64, 64, 1)) * [[[[4]]], [[[12]]]]
    picture = io.Picture(flat.astype(np.float32), "TC", spacing={"T": 2, "Y": 0.05, "X": 0.5})
    holding(replace(picture, channel_names=("DAPI", "GFP")))
    status, text, _ = cli("info", "in.toy", "missing.png")
    assert status == 1
    for fact in (
        "time 3, channel 2, height 64",
        "float32",
        "T 2 s, Y 50 nm, X 0.5 µm",
        "DAPI, GFP",
    ):
        assert fact in text
    sigmas = [float(line.split()[-1]) for line in text.splitlines() if "sigma" in line]
    assert sigmas == pytest.approx([4, 12], rel=0.1)


def test_hdr_names_the_alpha_and_the_profile_that_it_drops(cli, holding):
    pixels = np.stack([CLEAN + 100, np.ones_like(CLEAN)], -1)
    holding(io.Picture(pixels, extra_samples=1, icc_profile=b"profile"))
    np.savetxt("exposure.txt", [[1, 2], [2, 1]])
    camera = "--gain 1 --read-variance 4 --black-level 0 --saturation 4095 --exposure exposure.txt"
    notes = cli("hdr", "in.toy", "-o", "out.tif", *camera.split(), "--quality", "fast")[2]
    assert "will not keep: colour profile; alpha" in notes
