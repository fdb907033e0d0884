"""CPU seconds to plan, read, write and publish a folder of tiny files, with no restoration."""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import torch
from PIL import Image

from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli.main import main
from torchpatch.cli.series import SeriesTask


def unchanged(task: SeriesTask, *_: object) -> Restoration:
    """Stand in for a restoration."""
    return Restoration(torch.tensor(task.measurement.template.batch(2)))


def seconds(count: int, suffix: str) -> list[float]:
    """Return the time of a first run, and of a second that overwrites its results."""
    times = []
    with tempfile.TemporaryDirectory() as folder, patch.object(SeriesTask, "run", unchanged):
        (inputs := Path(folder, "in")).mkdir()
        for index in range(count):
            Image.new("L", (8, 8), index % 256).save(inputs / f"{index}{suffix}")
        words = ["denoise", str(inputs), "-o", f"{folder}/out/", "--sigma", "1", "--quiet"]
        for more in [], ["--overwrite"]:
            started = time.process_time()
            if main(words + more):
                raise SystemExit(1)
            times.append(time.process_time() - started)
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[1000, 10000])
    parser.add_argument("--suffix", default=".png")
    arguments = parser.parse_args()
    seconds(2, arguments.suffix)  # This keeps the imports out of the times.
    for count in arguments.counts:
        first, second = seconds(count, arguments.suffix)
        print(
            f"{count} files: first run {first:.1f} s, with --overwrite {second:.1f} s", flush=True
        )
