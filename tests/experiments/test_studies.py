"""Runs as a researcher makes them: own code, own data, sweeps, and tables for a paper."""

import csv
import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from tests.browser import seen_in
from tests.experiments.test_runs import QUICK, records
from tests.pictures import noisy, photo
from torchpatch.experiments.typesetting import Figure, Table, as_csv, as_latex, as_markdown


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.fixture
def run(cli, monkeypatch, tmp_path):
    """Run with the user's folder `mine`, and import their modules afresh as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine").mkdir()

    def running(*words, fails=False):
        status, out, error = cli("run", "--config-dir", "mine", *words)
        for name in ("my_code", "my_helper"):
            sys.modules.pop(name, None)
        assert status == fails, error
        return error if fails else out

    return running


METHOD = """
import numpy, my_helper
class Mine:
    def __init__(self):
        self.offset = numpy.load("offset.npy")
    def __call__(self, y, sigma):
        return {gain} * y + my_helper.SHIFT + float(self.offset)
"""


def test_a_score_belongs_to_an_outsiders_code_its_imports_and_its_weights(run):
    write("mine/method/mine.yaml", "_target_: my_code.Mine")
    scores = []
    for gain, shift, offset, reused in [
        (1, 0, 0, 0),
        (1, 0, 0, 1),
        (0.5, 0, 0, 0),
        (0.5, 9, 0, 0),
        (0.5, 9, 9, 0),
    ]:
        write("my_code.py", METHOD.format(gain=gain))
        write("my_helper.py", f"SHIFT = {shift}")
        np.save("offset.npy", offset)
        said = run("method=mine", *QUICK)
        assert ("reused 2 of 2 stored scores (camera, coins)" in said) == reused
        scores.append(records()[0].mean("psnr"))
        assert f"{scores[-1]:.2f}" in said
    assert scores[0] == scores[1] and len(set(scores)) == 4


@pytest.mark.parametrize(("seeding", "same"), [("name", True), ("position", False)])
def test_a_pictures_noise_follows_its_name(run, seeding, same):
    for pictures in ("[camera,coins]", "[coins]"):
        run("method=unchanged", "data.crop=40", f"data.pictures={pictures}", f"seeding={seeding}")
    first, second = (record.pictures[-1].psnr for record in records())
    assert (first == second) == same and records()[0].seeding == seeding


@pytest.fixture
def pairs(run, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("p").mkdir()
    for name, clean in {"a[1]": photo(96, 96)[0], "b": photo(96, 96)[0].T}.items():
        for ending, picture in (("mean", clean), ("real", noisy(clean, 12))):
            Image.fromarray(picture.clamp(0, 255).round().byte().numpy()).save(
                f"p/{name}_{ending}.png"
            )
    return "data=pairs", "data.root=~/p"


def test_real_pairs_run_blind_beside_peers(run, pairs):
    methods = "method=unchanged,progressive_bayes,skimage_nl_means"
    run("-m", *pairs, methods, "data.noisy='*_real.png'", "metrics=[psnr,coverage,light]")
    ours, theirs, given = records()
    real, mean = (np.array(Image.open(f"p/b_{ending}.png"), float) for ending in ("real", "mean"))
    assert given.pictures[1].psnr == pytest.approx(
        10 * math.log10(255**2 / np.mean((real - mean) ** 2))
    )
    assert ours.mean("psnr") > theirs.mean("psnr") > given.mean("psnr") + 2
    assert 0.8 < ours.mean("coverage") < 0.97 and math.isnan(theirs.mean("coverage"))
    assert ours.mean("light") == pytest.approx(1, abs=0.01)


def test_without_truths_the_error_is_estimated(run, pairs):
    assert "estimated PSNR" in run(*pairs, "data.clean=null")
    run(*pairs)
    true, estimated = sorted(records(), key=lambda record: record.estimated)
    assert estimated.mean("psnr") == pytest.approx(true.mean("psnr"), abs=1.5)
    Path("p/b_mean.png").unlink()
    assert "b_real.png has 0 truths" in run(*pairs, fails=True)


def test_deepinvs_denoisers_run(run):
    pytest.importorskip("deepinv")
    run("-m", "method=deepinv,unchanged", *QUICK)
    theirs, given = records()
    assert theirs.mean("psnr") > given.mean("psnr") + 3


def test_ones_own_data_set_and_metric(run):
    code = "import torch\n"
    code += "def ramps(count): return [torch.linspace(0, 1, 32).expand(9, 32)] * count\n"
    write("my_code.py", code + "def error(a, b, power): return (a - b).abs().pow(power).mean()")
    write("mine/data/ramps.yaml", "_target_: my_code.ramps\ncount: 3")
    metric = "{_target_:my_code.error,power:2,goal:low}"
    assert "error" in run(
        "data=ramps", "method=unchanged", f"metrics=[psnr,{metric}]", "task.sigma=10"
    )
    (record,) = records()
    assert len(record.pictures) == 3 and record.mean("error") == pytest.approx(100, rel=0.1)


def test_a_sweep_goes_on_past_pairs_that_cannot_be(run):
    said = run("-m", "method=glob(*nl_*,exclude=sk*)", "aggregation=uniform,central", *QUICK)
    assert "AdaptiveNLMeans takes no aggregation" in said and len(records()) == 3
    said = run("-m", "method=nl_bayes,progressive_bayes", "task=inpaint", *QUICK)
    assert "Skipped: NLBayes cannot handle" in said and len(records()) == 4


@pytest.fixture
def swept(run):
    methods = "method=nl_bayes,progressive_bayes", "aggregation=uniform,central"
    run("-m", *methods, "seed=0,1,2", "data.crop=32,40", "data.pictures=[camera,coins,coffee]")
    return "report", "runs", "--rows", "method", "--columns", "aggregation", "--baseline", "uniform"


def test_the_pivot_is_scipys_and_hides_no_setting(cli, swept):
    assert cli(*swept, "-o", "t.csv")[0] == 0
    header, first, *others = csv.reader(Path("t.csv").read_text().splitlines())
    assert header == ["method", "data.crop", "Central", "Uniform"] and len(others) == 3

    def scores(kind):
        own = [r for r in records() if "NLBayes" in r.label and kind in r.label]
        own = sorted((r for r in own if r.config["data"]["crop"] == 32), key=lambda r: r.seed)
        return np.array([[score.psnr for score in record.pictures] for record in own])

    central, uniform = scores("Central"), scores("Uniform")
    interval = stats.ttest_rel(central.mean(0), uniform.mean(0)).confidence_interval()
    wanted = [central.mean(), central.mean(1).std(ddof=1), (central - uniform).mean(), *interval]
    assert list(map(float, re.findall(r"-?[\d.]+", first[2]))) == pytest.approx(wanted, abs=0.006)

    write("runs/foreign/result.json", "[1, 2]")
    write("runs/cut/result.json", json.dumps({"format": "torchpatch.run", "version": 2})[:30])
    status, _, said = cli(*swept)
    assert status == 0 and "foreign/result.json" in said and "cut/result.json" in said
    script = """const table = document.querySelector("#pivot");
        table.querySelectorAll("th")[3].click();
        const column = n => [...table.tBodies[0].rows].map(row => row.cells[n]);
        return {means: column(3).map(cell => parseFloat(cell.textContent)),
                best: [2, 3].map(n => column(n).filter(c => c.querySelector("strong")).length),
                headings: [...document.querySelectorAll("#runs th")].map(th => th.textContent)};"""
    seen = seen_in(Path("runs/report.html"), script)
    assert seen["means"] == sorted(seen["means"]) and seen["best"] == [0, 4]
    assert {"seed", "data.crop", "method", "aggregation"} <= set(seen["headings"])


HOSTILE = Table(
    ["a_b & c", "50%"],
    [["[x] *y* | \\input{z} $#^~<b>\n猫", Figure("1 ± 2", True)], ["=1+1", Figure("-3")]],
    "λ_%",
)


def test_users_text_stays_text():
    import markdown

    page = markdown.markdown(as_markdown(HOSTILE), extensions=["tables"])
    assert page.count("<td") == 4 and "<em>" not in page and "<b>" not in page
    assert list(csv.reader(as_csv(HOSTILE).splitlines(True)))[2] == ["'=1+1", "-3"]
    assert r"{[}x{]} {*}y{*} \textbar{} \textbackslash{}input\{z\} \$\#" in as_latex(HOSTILE)


def test_the_latex_compiles(tmp_path):
    program = shutil.which("pdflatex") or pytest.skip("needs pdflatex on PATH")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    write(tmp_path / "paper.tex", f"{start}\n{as_latex(HOSTILE)}\\end{{document}}")
    subprocess.run(
        [program, "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True
    )


EXPERIMENT = """title: Mine
settings: method=unchanged data.crop=32
columns:
  low: task.sigma=5
rows:
  - {picture: lena, published: [31.5]}
"""


def test_an_experiments_report_keeps_the_published_figures_and_the_names(run, cli):
    Path("set12").mkdir()
    Image.fromarray(photo()[0].byte().numpy()).save("set12/08.png")
    write("mine/experiment/e.yaml", b"\xef\xbb\xbf" + EXPERIMENT.replace("\n", "\r\n").encode())
    run("experiment=e", "data.root=.")
    for words in ((), ("--rows", "picture", "--columns", "column")):
        assert cli("report", "runs", "-o", "t.md", "--overwrite", *words)[0] == 0
        assert (
            "lena" in (text := Path("t.md").read_text())
            and "31.50" in text
            and "08.png" not in text
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (EXPERIMENT.replace("  low", "\tlow"), "line 4: YAML takes spaces"),
        ("", "lacks rows"),
        (EXPERIMENT.replace("columns", "colums"), "did you mean 'columns'"),
        (EXPERIMENT.replace("31.5", "31.5, 2"), "has 1 columns and 2 figures"),
        (EXPERIMENT.replace("31.5", "good"), "good"),
        (EXPERIMENT.replace("sigma", "sigm"), "did you mean 'task.sigma'"),
        (EXPERIMENT + "title: Again", "duplicate key"),
        (EXPERIMENT.encode("utf-16"), "not UTF-8"),
    ],
)
def test_a_faulty_experiment_gets_one_line_with_its_file(run, text, cause):
    write("mine/experiment/e.yaml", text)
    said = run("experiment=e", fails=True)
    assert said.count("\n") == 1 and "e.yaml" in said and cause in said
