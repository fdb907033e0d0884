"""Score every task and method on a fixed small set, against the stored figures.

With `--beside`, another checkout runs the same rows in turns with this one, which is the only fair
way to compare times. The exit status is 1 if a row lost more than the tolerance.
"""

import argparse
import fnmatch
import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

STORED = Path(__file__).with_suffix(".json")
FORMAT = {"format": "torchpatch.scoreboard", "version": 1}
TOLERANCE = 0.03  # In dB. Another processor's rounding moves a row by up to 0.02.
# Times are the least of several turns. Slow rows vary less, and get fewer.
MOST_TURNS, FEWEST_TURNS, SECONDS_A_ROW = 9, 2, 2.5


def use_checkout(checkout: Path) -> None:
    """Make a worker import torchpatch from this folder."""
    sys.path.insert(0, str(checkout))


def row_names() -> list[str]:
    """Return the names of the rows, in a worker."""
    from scoreboard_rows import ROWS

    return list(ROWS)


def score(name: str, data: Path) -> tuple[float, float]:
    """Return a row's mean PSNR and its seconds, in a worker."""
    from scoreboard_rows import cases_of

    cases = cases_of(name, data)
    started = time.perf_counter()
    results = [case.restore() for case in cases]
    seconds = time.perf_counter() - started
    scores = [case.psnr(result) for case, result in zip(cases, results, strict=True)]
    return sum(scores) / len(scores), seconds


def in_turns(workers: list[ProcessPoolExecutor], name: str, data: Path) -> list[list[float]]:
    """Return each worker's PSNR and its least time."""
    rows = [list(worker.submit(score, name, data).result()) for worker in workers]
    turns = min(max(int(SECONDS_A_ROW / rows[0][1]), FEWEST_TURNS), MOST_TURNS)
    for _ in range(turns - 1 if len(workers) > 1 else 0):
        for worker, row in zip(workers, rows, strict=True):
            row[1] = min(row[1], worker.submit(score, name, data).result()[1])
    return rows


def read_stored() -> dict[str, float]:
    """Return the stored PSNR of each row."""
    stored = json.loads(STORED.read_text())
    if {key: stored.get(key) for key in FORMAT} != FORMAT:
        raise SystemExit(f"{STORED} is not {FORMAT}")
    return stored["psnr"]


def main() -> int:
    """Print a line for each row, and name those that are down."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data sets; see docs/benchmarks.md")
    parser.add_argument("rows", nargs="*", default=["*"], help="patterns, such as 'deblur*'")
    parser.add_argument("--beside", type=Path, help="another checkout, to compare times with")
    parser.add_argument("--store", action="store_true", help="replace the stored figures")
    arguments = parser.parse_args()
    checkouts = [Path(__file__).resolve().parents[2], *filter(None, [arguments.beside])]
    for checkout in checkouts:
        if not (checkout / "torchpatch").is_dir():
            raise SystemExit(f"{checkout} is not a checkout of torchpatch")
    stored, down = read_stored(), []
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = (ProcessPoolExecutor(1, spawn, use_checkout, (one,)) for one in checkouts)
        workers = [stack.enter_context(pool) for pool in pools]
        every = workers[0].submit(row_names).result()
        names = [n for n in every if any(fnmatch.fnmatch(n, wanted) for wanted in arguments.rows)]
        if not names:
            raise SystemExit(f"no row matches {arguments.rows}: the rows are {', '.join(every)}")
        beside = f"{'dB more':>9}{'of its time':>13}" if arguments.beside else ""
        print(f"{'':28}{'dB':>7}{'dB more':>9}{'seconds':>9}{beside}")
        for name in names:
            (psnr, seconds), *others = in_turns(workers, name, arguments.data)
            gains = [psnr - stored.get(name, psnr), *(psnr - other for other, _ in others)]
            line = f"{name:28}{psnr:7.2f}{gains[0]:+9.3f}{seconds:9.3f}"
            line += "".join(f"{gains[1]:+9.3f}{seconds / theirs:13.2f}" for _, theirs in others)
            print(line, flush=True)
            if not min(gains) >= -TOLERANCE:
                down.append(name)
            stored[name] = round(psnr, 3)
    if arguments.store:
        STORED.write_text(json.dumps(FORMAT | {"psnr": stored}, indent=1) + "\n")
    print(f"Down by more than {TOLERANCE} dB: {', '.join(down) or 'no row'}")
    return int(bool(down) and not arguments.store)


if __name__ == "__main__":
    sys.exit(main())
