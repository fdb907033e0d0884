import argparse
import csv
import inspect
import json
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf
from PIL import Image

from tests.browser import seen_in
from tests.pictures import photo
from torchpatch.cli.run import _check_every_job
from torchpatch.experiments import runner, schema
from torchpatch.experiments.configuration import CONF
from torchpatch.experiments.records import Record
from torchpatch.experiments.schema import DataConfig
from torchpatch.experiments.selection import select

QUICK = ("data.crop=40", "data.pictures=[camera,coins]")


def records():
    return [Record.load(path.parent) for path in sorted(Path("runs").rglob("result.json"))]


def names(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


PEERS = {"bm3d", "deepinv", "skimage_nl_means", "unchanged"}


@pytest.mark.parametrize("name", sorted(set(names("method")) - PEERS))
def test_configs_repeat_the_methods_defaults(name):
    config = OmegaConf.to_container(OmegaConf.load(CONF / "method" / f"{name}.yaml"))
    parameters = inspect.signature(hydra.utils.get_class(config.pop("_target_"))).parameters
    apart = ("aggregation", "engine", "trainable")  # A run trains nothing.
    own = {k: p.default for k, p in parameters.items() if k not in apart}
    engine = {"backend": None, "tile": None, "check": True, "sigma": None}
    assert config == own | engine


@pytest.mark.parametrize("task", names("task"))
def test_every_task_runs(cli, task):
    assert cli("run", f"task={task}", "method.quality=fast", *QUICK)[0] == 0
    (record,) = records()
    assert record.complete
    assert record.mean("psnr") > 20
    assert {"torch", "torchpatch"} <= set(record.versions)


@pytest.mark.parametrize("name", names("experiment"))
def test_every_experiment_has_a_figure_for_each_column(name, tmp_path):
    experiment = OmegaConf.load(CONF / "experiment" / f"{name}.yaml")
    for row in experiment.rows:
        assert "published" not in row or len(row.published) == len(
            row.get("columns", experiment.columns)
        )
    schema.register()
    if picture := experiment.rows[-1].get("picture"):
        return _check_every_job([f"experiment={name}", f"experiment.only=[{picture}]"])
    for file in ("set12", "cbsd68", "microscopy"):  # The others take a whole folder.
        (tmp_path / file).mkdir()
        for ending in ("real", "mean"):
            Image.fromarray(photo()[0].byte().numpy()).save(tmp_path / file / f"a_{ending}.png")
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels/levin1.txt").write_text("1 2 1")
    own = [f"experiment.only=['{experiment.rows[-1].label}']", f"data.root={tmp_path}"]
    _check_every_job(
        [f"experiment={name}", *own, "method=skimage_nl_means" if "real" in name else "seed=1"]
    )


def test_a_classic_is_set12s_unless_the_root_has_its_own(tmp_path):
    data = DataConfig(root=str(tmp_path), pictures=["house"])
    for name, chosen in (
        ("set12/02.png", "02.png"),
        ("shake/house.png", "02.png"),
        ("house.tif",) * 2,
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("L", (8, 8)).save(tmp_path / name)
        assert [source.name for source in select(data)] == [chosen]


def test_an_experiment_prints_ours_beside_the_published(cli):
    Path("set12").mkdir()
    Image.fromarray(photo()[0].byte().numpy()).save("set12/02.png")
    _, table, _ = cli(
        "run", "experiment=nl_means_patch_size", "experiment.only=[house]", "data.root=."
    )
    ours = {r.config["method"]["patch_size"]: r.mean("psnr") for r in records()}
    line = next(line for line in table.splitlines() if "patch 5" in line)
    assert all(text in line for text in (f"{ours[5]:.2f}", "33.05", f"{ours[5] - 33.05:+.2f}"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("task.sigm=3", "did you mean 'task.sigma'"),
        ("metod=gmm", "did you mean 'method'"),
        ("seed=many", "many"),
        ("method=nl_bayes task=inpaint", "NLBayes cannot handle missing pixels: use GMM"),
        ("data.pictures=[cammera]", "did you mean 'camera'"),
        ("-m method=hdmi,nl_bayes task=deblur", "cannot handle"),
        ("+seed=1", "seed is a setting already"),
        ("+metrics=[lpips]", "there is no metric 'lpips'"),
        ("+metric=psnr", "did you mean 'metrics'"),
        ("+data.corp=3", "did you mean 'crop'"),
        ("data.crop=wide", "wide"),
        ("data=pairs", "set data.root="),
        ("-m method=glob(zz*)", "matches nothing"),
        ("method._target_=mypkg.Mine", "No module named 'mypkg'"),
        ("data.root=nowhere", "is not a folder"),
        ("method=adaptive_nl_means aggregation=fusion", "no patch posteriors"),
    ],
)
def test_mistakes_fail_before_any_work(cli, words, message):
    status, _, error = cli("run", *words.split())
    assert (status, error.count("\n"), Path("runs").exists()) == (1, 1, False)
    assert message in error


def test_a_failed_job_loses_no_other_and_the_sweep_resumes(cli, monkeypatch):
    score, calls = runner._score, []

    def flaky(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError("lost")
        return score(*arguments)

    monkeypatch.setattr(runner, "_score", flaky)
    sweep = ("run", "-m", "method=nl_bayes", "task.sigma=15,25", *QUICK)
    assert cli(*sweep)[0] == 1
    assert sorted(len(record.pictures) for record in records()) == [1, 2]
    assert cli(*sweep)[0] == 0
    assert (len(calls), [record.complete for record in records()]) == (5, [True, True])


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_with_a_users_own_method(cli, launcher):
    Path("mine/method").mkdir(parents=True)
    Path("mine/method/fewer.yaml").write_text("_target_: torchpatch.NLBayes\nmembers: 12\n")
    words = [
        "-m",
        "--config-dir",
        "mine",
        "method=fewer",
        "task.sigma=15,25",
        f"hydra/launcher={launcher}",
        *QUICK,
    ]
    if "submitit" in launcher:  # On a busy machine, a job can start before its own folder is made.
        words.append("hydra.launcher.submitit_folder=runs/jobs")
    done = subprocess.run(
        [sys.executable, "-m", "torchpatch", "run", *words], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert [record.config["method"]["members"] for record in records()] == [12, 12]


def test_version_1_results_open_and_newer_ones_are_refused(cli):
    stored = {
        "format": "torchpatch.run",
        "version": 1,
        "label": "a run",
        "config": {"method": {"_target_": "torchpatch.NLBayes"}},
        "versions": {"torchpatch": "0.1.0"},
        "seed": 0,
        "pictures": [{"name": "a.png", "key": "0", "psnr": 30.0, "ssim": 0.9, "seconds": 1.0}],
        "complete": True,
    }
    Path("result.json").write_text(json.dumps(stored))
    assert cli("report", ".")[0] == 0
    Path("result.json").write_text(json.dumps(stored | {"version": 3}))
    assert "version 3" in cli("report", ".", "--overwrite")[2]


DRIVE = """
const order = () => [...document.querySelectorAll("tbody tr")].map(r => +r.cells[3].textContent);
const heading = document.querySelectorAll("th")[3], slider = document.querySelector(".split");
heading.click(); const rising = order(); heading.click();
slider.value = 20; slider.dispatchEvent(new Event("input"));
return {
  rising, falling: order(), bold: document.querySelectorAll("b").length,
  names: [...document.querySelectorAll("summary")].map(s => s.textContent.split(":")[0]),
  clip: getComputedStyle(document.querySelector(".curtain")).clipPath,
  shown: [...document.images].every(i => i.naturalWidth > 0 && i.src.startsWith("data:")),
};"""


def test_report_in_a_browser(cli, tmp_path):
    Path("data").mkdir()
    for name in ("<b>x.png", "=1+1.png"):
        Image.fromarray(photo()[0].byte().numpy()).save(f"data/{name}")
    assert cli("run", "-m", "data.root=data", "task.sigma=20,5,50")[0] == 0
    assert cli("report", "runs")[0] == 0
    rows = csv.DictReader(Path("runs/report.csv").read_text().splitlines())
    assert {row["picture"] for row in rows} == {"<b>x.png", "'=1+1.png"}

    seen = seen_in(Path("runs/report.html"), DRIVE)
    assert seen["rising"] == sorted(seen["rising"]) == seen["falling"][::-1]
    assert (seen["bold"], seen["shown"], "80%" in seen["clip"]) == (0, True, True)
    assert set(seen["names"]) == {"<b>x.png", "=1+1.png"}


def test_hydras_parser_gets_only_text_as_help_which_python_3_14_demands(cli, monkeypatch):
    def strict(parser, *names, **options):
        assert isinstance(options.get("help", ""), str)
        return add_argument(parser, *names, **options)

    add_argument = argparse.ArgumentParser.add_argument
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", strict)
    status, printed, _ = cli("run", "--hydra-help")
    assert status == 0 and "Install or Uninstall shell completion" in printed
