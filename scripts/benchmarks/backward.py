"""What a training step costs: forward and backward, beside the forward pass without gradients.

The batch is eight crops of 96 x 96 in colour. Times are the processor's, summed over threads.
"""

import time
from collections.abc import Callable
from pathlib import Path

import torch
from measuring import measure, pictures, run_sections, with_noise
from torch import Tensor

import torchpatch as tp

BATCH, SIDE, SIGMA, TURNS = 8, 96, 25.0, 5


def processor_seconds(call: Callable[[], None]) -> float:
    """Return the processor time that a call takes."""
    started = time.process_time()
    call()
    return time.process_time() - started


def crops(data: Path) -> Tensor:
    """Return the clean batch."""
    chosen = pictures(data / "cbsd68")[:BATCH]
    return torch.stack([picture[:, SIDE : 2 * SIDE, SIDE : 2 * SIDE] for picture in chosen])


def compare(name: str, method: tp.Restorer, clean: Tensor) -> None:
    """Print the two times, their ratio, and how far a step raises the peak of memory."""
    noisy = with_noise(clean, SIGMA)

    def forward() -> None:
        with torch.no_grad():
            method(noisy, SIGMA)

    def step() -> None:
        (method(noisy.clone().requires_grad_(), SIGMA) - clean).square().mean().backward()

    step()  # Compiles the loops.
    memory = measure(step)[2]
    turns = [(processor_seconds(forward), processor_seconds(step)) for _ in range(TURNS)]
    alone, both = map(min, zip(*turns, strict=True))
    print(f"{name}: {alone:.3f} s, {both:.3f} s: {both / alone:.1f} times; {memory:.0f} MiB")


def balanced(data: Path) -> None:
    """The default method, with sigma given."""
    compare("balanced", tp.ProgressiveBayes("balanced"), crops(data))


def others(data: Path) -> None:
    """The other qualities, and NL-Bayes."""
    clean = crops(data)
    for quality in ("fast", "best"):
        compare(quality, tp.ProgressiveBayes(quality), clean)
    compare("NLBayes", tp.NLBayes(), clean)


def tensor(data: Path) -> None:
    """The default method on the back end of GPUs, beside that back end's own forward pass."""
    compare("tensor", tp.ProgressiveBayes(backend="tensor"), crops(data))


if __name__ == "__main__":
    run_sections(__doc__, balanced, others, tensor)
