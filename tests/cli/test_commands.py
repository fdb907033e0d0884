import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchpatch as tp
from tests.pictures import noisy, photo, rms

CLEAN = photo(48, 48, 3).permute(1, 2, 0)


def save(name, values=None):
    values = noisy(CLEAN) if values is None else values
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(values.clamp(0, 255).round().byte().numpy()).save(name, "PNG")


def load(name):
    return np.array(Image.open(name))


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("settings", [[], ["method=nl_bayes", "aggregation=fusion", "device=cpu"]])
def test_denoise_with_uncertainty(cli, settings):
    save("in.png")
    status, _, notes = cli(
        "denoise", "in.png", *settings, "-o", "out.png", "--uncertainty", "std.tif"
    )
    assert (status, "Estimated noise: white noise of sigma" in notes) == (0, True)
    error = rms(load("out.png"), CLEAN)
    assert error < 10
    assert error / 2 < tifffile.imread("std.tif").mean() < error * 2


def test_maps_and_photon_noise(cli):
    save("in.png", 4 * torch.poisson(photo(128, 128)[0] / 5, torch.Generator().manual_seed(0)))
    words = ["method=adaptive_nl_means", "--noise", "poisson-gaussian", "--maps", "maps"]
    assert "photon noise of sigma" in cli("denoise", "in.png", "-o", "out.png", *words)[2]
    assert {p.name for p in Path("maps").iterdir()} == {
        "variance.png",
        "window.png",
        "occurrence.png",
        "residual.png",
    }


def test_a_folder_of_odd_names_goes_on_past_a_bad_file(cli):
    names = ["a b.png", "k=v.png", "#1 [x].PNG", "фото 写真.png", "really-png.jpg"]
    for name in names:
        save(f"in/{name}")
    Path("in/bad.png").write_text("hello")
    status, _, error = cli("denoise", "in", "-o", "out", "--quality", "fast")
    assert status == 1
    assert error.splitlines()[-1] == "torchpatch: 1 of 6 files failed: in/bad.png"
    assert {path.name for path in Path("out").iterdir()} == set(names)
    assert cli("denoise", "in", "-o", "out", "--skip-existing")[2].count("skipped") == 5
    save("sigma=3.png")
    assert cli("denoise", "sigma=3.png", "-o", "x.png")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("denoise in.png -o old.png", "pass --overwrite"),
        ("denoise in.png -o in.png --overwrite", "is an input"),
        ("denoise in.png -o in.png/x.png", "cannot write in"),
        ("denoise in.png -o x.gif", "must end in ."),
        ("denoise gone.png -o x.png", "gone.png: No such file"),
        ("denoise float.npy -o x.png", "PNG cannot hold float32"),
        ("denoise in.png -o x.png --uncertainty u.png", "PNG cannot hold float32"),
        ("denoise in.png -o x.png --sigma -1", "at least 0, got -1"),
        ("denoise in.png -o x.png --sigma much", "invalid float value"),
        ("denoise in.png -o x.png --ndim 3", "needs a stack"),
        ("denoise in.png -o x.png method=nlbayes", "did you mean 'nl_bayes'"),
        ("denoise in.png -o x.png method.qualty=fast", "did you mean 'method.quality'"),
        ("denoise in.png -o x.png method=gmm method.rounds=0", "rounds must be an integer"),
        ("denoise in.png -o x.png method=gmm --quality fast", "progressive_bayes only"),
        ("denoise in.png -o x.png device=cuda device.name=cuda:99", "no such GPU"),
        ("denoise in.png -o x.png method=epll method.prior=in.png", "not a safetensors file"),
        ("denoise in.png old.png -o x.png", "need a folder"),
        ("inpaint in.png -o x.png --mask old.png", "is 8 x 8 pixels, and the picture 48 x 48"),
        ("inpaint old.png -o x.png --mask old.png", "nothing is known"),
        ("deblur in.png -o x.png --kernel gone.txt", "gone.txt: No such file"),
        ("demosaic in.png -o x.png", "has one channel, got 3"),
        ("fuse in.png old.png -o x.png", "must show the same picture"),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(cli, words, message):
    save("in.png")
    save("old.png", torch.full((8, 8, 3), 255))
    np.save("float.npy", CLEAN.numpy())
    before = everything()
    status, _, error = cli(*words.split(), "--quiet")
    assert status != 0
    assert message in error
    assert error.count("\n") == 1
    assert everything() == before


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_write_leaves_the_old_files(cli, monkeypatch, fault):
    def write_half(writer, *_, **__):
        writer.filehandle.write(b"half")
        raise fault

    save("in.png")
    save("out.png")
    before = everything()
    monkeypatch.setattr(tifffile.TiffWriter, "write", write_half)
    assert (
        cli("denoise", "in.png", "-o", "out.png", "--overwrite", "--uncertainty", "u.tif")[0] != 0
    )
    assert everything() == before


def test_deblur_fuse_upscale_and_demosaic(cli):
    Path("k.csv").write_text("1,1,1,1,1\n")
    save(
        "blurred.png",
        tp.operators.Blur(torch.ones(1, 5) / 5)(CLEAN.permute(2, 0, 1)).permute(1, 2, 0),
    )
    save("noisy.png")
    save("small.png", tp.operators.Downsample()(CLEAN.permute(2, 0, 1)).permute(1, 2, 0))
    save("raw.png", tp.operators.Mosaic("BGGR")(CLEAN.permute(2, 0, 1))[0])
    for words in (
        "deblur blurred.png --kernel k.csv",
        "fuse noisy.png blurred.png --kernel none --kernel k.csv --sigma 20 --sigma 0.5",
        "upscale small.png",
        "demosaic raw.png --pattern bggr",
    ):
        assert cli(*words.split(), "-o", "out.png", "--overwrite")[0] == 0
        assert rms(load("out.png"), CLEAN) < (12 if "upscale" in words else 8), words


def test_hdr_writes_irradiance_and_a_preview(cli):
    light, camera = 100 * (CLEAN[..., 0] / 25).exp2(), tp.Camera(1, 20, 100, 16000)
    Path("e.txt").write_text("0.1 1\n8 30\n")
    raw = camera.capture(light, torch.tensor([[0.1, 1], [8, 30]]).repeat(24, 24))
    tifffile.imwrite("raw.tif", raw.round().numpy().astype(np.uint16))
    words = "--exposure e.txt --gain 1 --read-variance 20 --black-level 100 --saturation 16000"
    assert cli("hdr", "raw.tif", "-o", "out.tif", *words.split())[0] == 0
    assert np.median(np.abs(tifffile.imread("out.tif") / light.numpy() - 1)) < 0.1
    assert load("out.preview.png").std() > 20


def test_fit_makes_a_prior_that_epll_uses(cli):
    save("clean/a.png", photo(150, 150)[0])
    save("in.png")
    assert (
        cli("fit", "clean", "-o", "p.safetensors", "components=8", "patch_size=5", "rounds=5")[0]
        == 0
    )
    assert (
        cli("denoise", "in.png", "-o", "out.png", "method=epll", "method.prior=p.safetensors")[0]
        == 0
    )
    assert rms(load("out.png"), CLEAN) < 12


@pytest.mark.parametrize(
    "command",
    [
        "inpaint in.tif --mask mask.png",
        "deblur in.tif --kernel kernel.txt",
        "upscale in.tif",
        "demosaic in.tif",
        "fuse in.tif again.tif",
    ],
)
def test_every_command_takes_noise(cli, command):
    light = photo(96, 96)[0] / 40
    for seed, name in enumerate(("in.tif", "again.tif")):
        tifffile.imwrite(
            name, 5 * torch.poisson(light, torch.Generator().manual_seed(seed)).numpy()
        )
    save("mask.png", 255.0 * (torch.arange(96) == 40).expand(96, 96))
    Path("kernel.txt").write_text("[[1, 2, 1], [2, 4, 2], [1, 2, 1]]")
    options = ["-o", "out.tif", "--noise", "poisson-gaussian", "--quality", "fast"]
    status, _, notes = cli(*command.split(), *options)
    assert (status, "photon noise of sigma" in notes) == (0, True), notes
    assert tifffile.imread("out.tif").mean() == pytest.approx(5 * float(light.mean()), rel=0.02)
