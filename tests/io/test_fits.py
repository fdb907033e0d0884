"""FITS through the command, checked with CFITSIO."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from tests.io.second_readers import EXACT
from torchpatch import io

fits = pytest.importorskip("astropy.io.fits")
fitsio = pytest.importorskip("fitsio")

SKY = np.random.default_rng(0).normal(100, 5, (16, 20)).astype(np.float32)
FAST = ("--sigma", 5, "--quality", "fast")
WCS = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 30.0, "CRVAL2": 40.0}
WCS |= {"CRPIX1": 3.0, "CRPIX2": 7.5, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3}
MATRIX = {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}


def exposure(name, cards=MATRIX):
    header = fits.Header(WCS | cards | {"DATAMAX": 1e9})
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="CAT")
    images = {"ERR": SKY / 20, "DQ": (SKY > 105).astype(np.uint16), "VAR_POISSON": SKY}
    units = [fits.PrimaryHDU(header=fits.Header({"OBSERVER": "me"}))]
    units += [fits.ImageHDU(SKY + 50 * n, header, "SCI", ver=n + 1) for n in range(2)]
    units += [fits.ImageHDU(data, name=name) for name, data in images.items()]
    fits.HDUList([*units, table]).writeto(name, checksum=True)


def test_pictures_are_restored_and_the_rest_passes(cli):
    exposure("in.fits")
    status, _, notes = cli("denoise", "in.fits", "-o", "out.fits", *FAST, "--uncertainty", "s.fits")
    assert status == 0
    assert "Not restored: ERR, DQ, VAR_POISSON" in notes
    with fitsio.FITS("in.fits") as before, fitsio.FITS("out.fits") as after:
        for index in (1, 2):
            result, header = after[index].read(), after[index].read_header()
            assert result.std() < 2.5
            assert result.mean() == pytest.approx(50 + 50 * index, abs=1)
            assert header["DATAMAX"] == pytest.approx(result.max())
            assert all(header[key] == value for key, value in (WCS | MATRIX).items())
            after[index].verify_checksum()
        rest = before[3].get_offsets()["header_start"] - Path("in.fits").stat().st_size
    assert Path("out.fits").read_bytes()[rest:] == Path("in.fits").read_bytes()[rest:]
    with fitsio.FITS("s.fits") as spread:
        assert [unit.get_extname() for unit in spread] == ["", "SCI", "SCI"]
        assert 0 < spread[2].read().mean() < 5


@pytest.mark.parametrize("cards", [MATRIX, {"PC1_1": -1e-3, "PC1_2": 2e-4, "PC2_2": 1e-3}])
def test_an_enlargement_keeps_the_sky_in_place(cli, cards):
    world = pytest.importorskip("astropy.wcs").WCS
    exposure("in.fits", cards)
    assert cli("upscale", "in.fits", "-o", "out.fits", *FAST)[0] == 0
    edges = np.array([[0, 0], [20, 0], [20, 16], [7, 9]])
    before, after = (world(fits.getheader(name, 1)) for name in ("in.fits", "out.fits"))
    expected = before.all_pix2world(edges - 0.5, 0)
    np.testing.assert_allclose(after.all_pix2world(2 * edges - 0.5, 0), expected, atol=1e-9, rtol=0)
    assert np.array_equal(fitsio.read("out.fits", "DQ")[::2, ::2], SKY > 105)


@pytest.mark.parametrize("name", ["out.fits", "out.fits.fz"])
def test_scaling_and_blanks_stay(cli, name):
    stored = np.where(SKY > 108, -32768, SKY * 10).astype(np.int16)
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=0.1, BZERO=7.0, BLANK=-32768)
    unit.writeto("in.fits")
    assert cli("denoise", "in.fits", "-o", name, *FAST)[0] == 0
    header, result = fitsio.read_header(name, int("fz" in name)), fitsio.read(name)
    assert (header["BSCALE"], header["BZERO"], header["BLANK"]) == (0.1, 7, -32768)
    assert np.array_equal(~(result > 0), SKY > 108)
    assert np.abs(result[SKY <= 108] - 107).mean() < 2


@pytest.mark.parametrize(
    ("dtype", "name"), [("u1", "a.fits.gz"), ("i1", "a.fz"), ("u4", "a.fits"), ("f8", "a.fz")]
)
def test_each_type_comes_and_goes(cli, dtype, name):
    cube = np.stack([SKY, SKY[::-1]]).astype(dtype)
    np.save("in.npy", cube)
    assert cli("denoise", "in.npy", "-o", name, *EXACT)[0] == 0
    assert cli("denoise", name, "-o", f"again.{name}", *EXACT)[0] == 0
    result = fitsio.read(f"again.{name}")
    assert result.dtype.newbyteorder("=") == cube.dtype
    assert np.array_equal(result, cube)


@pytest.mark.parametrize(("dtype", "method"), [("f4", "RICE"), ("u2", "HCOMPRESS"), ("i4", "GZIP")])
def test_tiles_stay_compressed_without_further_loss(cli, dtype, method):
    data = np.where(SKY > 108, np.nan, SKY) if dtype == "f4" else SKY
    fitsio.write("in.fits", data.astype(dtype), compress=method, header=WCS)
    assert cli("denoise", "in.fits", "-o", "out.fits", *EXACT)[0] == 0
    with fitsio.FITS("out.fits") as after:
        assert after[1].is_compressed()
        assert after[1].read_header()["CRPIX2"] == 7.5
        np.testing.assert_array_equal(after[1].read(), fitsio.read("in.fits"))


@pytest.mark.parametrize(
    ("shape", "cards", "taken"),
    [
        ((1, 4, 8, 10), {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}, "depth 4, height 8"),
        ((4, 8, 10), {"CTYPE3": "TIME"}, "time 4, height 8"),
        ((3, 8, 10), {}, "height 8, width 10, samples 3"),
        ((320,), {}, "height 1, width 320"),
    ],
)
def test_axes_come_from_the_header(cli, shape, cards, taken):
    fitsio.write("in.fits", np.resize(SKY, shape), header=cards)
    assert f"axes      {taken}" in cli("info", "in.fits")[1]
    assert cli("denoise", "in.fits", "-o", "out.fits", *EXACT)[0] == 0
    assert np.array_equal(fitsio.read("out.fits"), np.resize(SKY, shape))


def test_a_mosaic_becomes_three_planes(cli):
    fitsio.write("in.fits", SKY.astype(np.uint16), header={"BAYERPAT": "RGGB"})
    assert cli("demosaic", "in.fits", "-o", "out.fits", *FAST)[0] == 0
    result, header = fitsio.read("out.fits", header=True)
    assert (result.shape, "BAYERPAT" in header) == ((3, 16, 20), False)


def test_bad_files_are_refused(cli):
    exposure("in.fits")
    whole = Path("in.fits").read_bytes()
    Path("in.fits.gz").write_bytes(gzip.compress(whole))
    with pytest.raises(io.FileError, match="above the limit of 1,000"):
        io.read_all(Path("in.fits.gz"), 1000)
    Path("more.fits").write_bytes(whole + b"a camera's note")
    assert "the bytes after the last HDU" in cli("info", "more.fits")[1]
    for end in (4000, 6000, len(whole) - 2878):
        Path("cut.fits").write_bytes(whole[:end])
        assert "truncated" in cli("info", "cut.fits")[2]


@pytest.mark.parametrize("name", ["M51.fits", "sep_image.fits"])
def test_real_pictures_pass(cli, shared, name):
    assert cli("denoise", shared / "astronomy" / name, "-o", name, *EXACT)[0] == 0
    before, after = (fitsio.read(p, header=True) for p in (shared / "astronomy" / name, name))
    assert np.array_equal(before[0], after[0])
    changed = {key for key in before[1] if before[1][key] != after[1][key]}
    assert changed <= {"DATAMIN", "DATAMAX", "HISTORY"}
