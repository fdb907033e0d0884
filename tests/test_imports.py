"""Any module may be the first that a program imports, as when it unpickles."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.methods.listed import METHODS
from tests.pictures import noisy, photo, rms

# Forgetting the package between imports spares each a process, and the seconds that torch takes.
EACH_MODULE_FIRST = """
import functools, importlib, pathlib, sys
from importlib.machinery import SourceFileLoader
SourceFileLoader.get_code = functools.cache(SourceFileLoader.get_code)  # With no .pyc files too.
root = pathlib.Path(importlib.import_module("torchpatch").__file__).parent
files = [file.relative_to(root.parent).with_suffix("") for file in root.rglob("*.py")]
names = [".".join(f.parts).removesuffix(".__init__") for f in files if f.name != "__main__"]
for name in names:
    for loaded in [key for key in sys.modules if key.split(".")[0] == "torchpatch"]:
        del sys.modules[loaded]
    importlib.import_module(name)
assert "av" not in sys.modules, "PyAV is an extra, which only a video needs"
print(len(names))
"""


def test_every_module_as_the_first_import():
    done = subprocess.run([sys.executable, "-c", EACH_MODULE_FIRST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 100


@pytest.mark.parametrize("name", METHODS)
def test_every_method_in_a_spawned_process(name):
    method, y = METHODS[name](), noisy(photo(24, 24))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert rms(pool.submit(method, y.numpy(), 20).result(300), method(y, 20)) < 0.05
