"""Which series of a file are pictures, how the others serve them, and `--series`."""

import numpy as np
import pytest
import tifffile

import torchpatch as tp
from tests.pictures import photo, rms

fits = pytest.importorskip("astropy.io.fits")
fitsio = pytest.importorskip("fitsio")

RNG = np.random.default_rng(0)
CLEAN = photo(64, 64)[0].numpy() + 100
UNIT = RNG.normal(size=CLEAN.shape).astype("f4")
NOISY = CLEAN + 10 * UNIT
ROWS, COLUMNS = np.indices(CLEAN.shape, "f4")
SIGMA = np.where((ROWS // 4 + COLUMNS // 4) % 2, 40, 8).astype("f4")
QUICK = ("--sigma", 10, "--quality", "fast")


def write(primary=None, **images):
    units = [fits.PrimaryHDU(primary)]
    for name, image in images.items():
        data, cards = image if isinstance(image, tuple) else (image, {})
        units.append(fits.ImageHDU(data, fits.Header(cards), name))
    fits.HDUList(units).writeto("in.fits")


def passive(cli):
    series = cli("info", "in.fits")[1].split("  series ")[1:]
    return [text.split("\n")[0].split(": ")[1] for text in series if "untouched" in text]


def test_names_tell_data_that_looks_like_a_picture(cli):
    data = ["MASKBITS", "ERRMAP", "WEIGHTMAP", "RMSMAP", "NEXP", "SCI_IVAR", "SKY_NOISE"]
    write(**dict.fromkeys([*data, "TIME_LAPSE", "NOISY", "STAR_FIELD"], NOISY))
    assert passive(cli) == data


@pytest.mark.parametrize(
    "data",
    [
        RNG.choice([0, 0, 0, 1, 2, 4, 8], CLEAN.shape).astype("i2"),
        RNG.integers(0, 5, CLEAN.shape).astype("f4"),
        (ROWS // 6 * 20 + COLUMNS // 6).astype("i4"),
        np.full(CLEAN.shape, 300, "f4"),
        np.hypot(ROWS - 20, COLUMNS),
        np.sqrt(NOISY),
        RNG.uniform(0.5, 1.5, CLEAN.shape),
        RNG.normal(size=(11, 11)),
        (NOISY[::-1], {"BUNIT": "s"}),
        (NOISY[::-1], {"HDUCLAS2": "ERROR"}),
    ],
    ids=range(10),
)
def test_content_and_structure_tell_data_under_any_name(cli, data):
    write(RED=(NOISY, {"BUNIT": "adu"}), EXTRA=data)
    assert passive(cli) == ["EXTRA"]


def test_the_picture_need_not_come_first(cli):
    write(A=(CLEAN > 200).astype("u1"), B=ROWS, C=NOISY)
    assert passive(cli) == ["A", "B"]


def test_further_pictures_are_not_taken_for_data(cli):
    padded = np.where(ROWS < 24, NOISY, 0)
    faint = RNG.poisson((CLEAN - 100) / 50).astype("i2")
    again, counts = RNG.poisson(CLEAN, (2, *CLEAN.shape)).astype("i2")
    write(counts, AGAIN=again, PART=padded, FAINT=faint, WEAK=NOISY[::-1] / 100, CUT=NOISY[:30])
    assert passive(cli) == []


@pytest.mark.parametrize(
    ("name", "values"),
    [("ERR", SIGMA), ("VAR", SIGMA**2), ("WEIGHTMAP", 900 / SIGMA**2), ("EXTRA", SIGMA**-2)],
)
def test_a_matching_map_gives_the_noise(cli, name, values):
    write(SCI=CLEAN + SIGMA * UNIT, **{name: values})
    notes = cli("denoise", "in.fits", "-o", "out.fits", "--quality", "fast")[2]
    assert f"The noise of SCI is taken from {name}" in notes
    expected = tp.denoise(CLEAN + SIGMA * UNIT, SIGMA, quality="fast")
    # The scale of relative weights is measured, to a few per cent.
    assert rms(fitsio.read("out.fits", "SCI"), expected) < (1 if "scaled" in notes else 0.01)
    assert np.array_equal(fitsio.read("out.fits", name), values)


def test_a_map_that_does_not_fit_is_not_used(cli):
    write(SCI=NOISY, ERR=SIGMA * 5)
    notes = cli("denoise", "in.fits", "-o", "out.fits", "--quality", "fast")[2]
    assert "ERR does not account for it" in notes
    assert rms(fitsio.read("out.fits", "SCI"), CLEAN) < 7


HOT = RNG.random(CLEAN.shape) < 0.01
SOURCES = np.hypot(ROWS - 30, COLUMNS - 30) < 9


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("DQ", 4 * HOT.astype("i2")),
        ("MASKBITS", HOT + 32 * SOURCES.astype("i2")),
        ("GOODMASK", (~HOT).astype("u1")),
        ("WHT", (~HOT).astype("f4")),
    ],
)
def test_bad_pixels_are_left_out_and_other_flags_are_not(cli, name, marks):
    data = np.where(HOT, 5000 + 100 * UNIT, NOISY)
    write(SCI=data, **{name: marks})
    assert "as bad" in cli("denoise", "in.fits", "-o", "out.fits", *QUICK)[2]
    result = fitsio.read("out.fits", "SCI")
    assert np.array_equal(result == data, HOT)
    assert rms(result[~HOT], CLEAN[~HOT]) < 7
    assert "as bad" not in cli("denoise", "in.fits", "-o", "no.fits", "--no-ancillary", *QUICK)[2]


def test_inpainting_fills_the_bad_pixels(cli):
    write(SCI=np.where(HOT, 5000, CLEAN), DQ=HOT.astype("u1"))
    assert cli("inpaint", "in.fits", "-o", "out.fits", "--quality", "fast")[0] == 0
    assert rms(fitsio.read("out.fits", "SCI"), CLEAN) < 2


@pytest.mark.parametrize(
    ("words", "restored"),
    [
        (["err"], "ERR"),
        (["1"], "CCD2"),
        (["0,ERR"], "CCD1, ERR"),
        (["CCD*", "2"], "CCD1, CCD2, ERR"),
    ],
)
def test_series_chooses_by_name_or_index(cli, words, restored):
    write(CCD1=NOISY, CCD2=NOISY, ERR=NOISY)
    flags = [f"--series={word}" for word in words]
    assert (
        f"Restored: {restored}\n" in cli("denoise", "in.fits", "-o", "out.fits", *flags, *QUICK)[2]
    )
    for name in ("CCD1", "CCD2", "ERR"):
        assert np.array_equal(fitsio.read("out.fits", name), NOISY) != (name in restored)


def test_series_chooses_in_any_format(cli):
    with tifffile.TiffWriter("in.ome.tif") as file:
        for name in ("left", "right"):
            file.write(NOISY, metadata={"Name": name})
    assert cli("denoise", "in.ome.tif", "-o", "out.ome.tif", "--series", "right", *QUICK)[0] == 0
    assert np.array_equal(tifffile.imread("out.ome.tif", series=0), NOISY)
    assert rms(tifffile.imread("out.ome.tif", series=1), CLEAN) < 7
    status, _, notes = cli("denoise", "in.ome.tif", "-o", "x.tif", "--series", "2")
    assert (status, "no series '2', only 0 (left), 1 (right)" in notes) == (1, True)
