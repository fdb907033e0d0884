"""Driving a page in a real browser."""

import json
import os
import shutil
import subprocess
from urllib.parse import unquote

import pytest

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"


def seen_in(page, script):
    """Run a function's body once the page has loaded, and return what it returns."""
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    report = f'document.body.textContent = "RESULT" + encodeURIComponent(JSON.stringify((() => {{{script}}})())) + "RESULT"'  # noqa: E501
    driven = page.resolve().with_name("driven.html")
    driven.write_text(
        f'{page.read_text()}<script>addEventListener("load", () => {report})</script>'
    )
    flags = [*FLAGS.split(), f"--user-data-dir={driven.with_name('profile')}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.check_output([browser, *flags, driven.as_uri()], text=True, timeout=200)
    return json.loads(unquote(dom.split("RESULT")[1]))
