"""Fit the constants of inverse problems by coordinate search.

python scripts/fit_annealing.py FOLDER gaps mosaic mixed
"""

import argparse
import random
from pathlib import Path

import torch
from training import at_three_sizes, inside, random_box, simulate, standard_problem, store, stored

from torchpatch.experiments import datasets
from torchpatch.methods.annealing import PASS_COUNTS, Annealing, anneal

START = {
    "gaps": Annealing(0.5, 1e-3, 0.5, 1.5, 0.3, 1.0, 3.0, 1.0, 1.0),
    "mosaic": Annealing(0.03, 1e-3, 0.7, 1.5, 0.5, 1.0, 8.0, 1.0, 1.0),
    "mixed": Annealing(0.3, 1e-3, 2.0, 1.5, 0.6, 0.3, 3.0, 1.0, 1.0),
}
FACTORS = Annealing(2.5, 3.0, 1.8, 1.6, 1.4, 1.8, 2.5, 1.8, 2.0)


def fit(kind: str, pictures: list[torch.Tensor], arguments: argparse.Namespace) -> Annealing:
    """Scale one constant at a time, for as long as the mean PSNR rises."""
    examples = []
    for variant, picture in enumerate(random.sample(pictures, 6)):
        crop = picture[random_box(picture, arguments.side)]
        clean = crop if kind == "mosaic" else datasets.grey(crop)
        examples.append(standard_problem(*simulate(kind, clean, variant)))

    def score(constants: Annealing) -> float:
        results = [(anneal(p, constants, PASS_COUNTS[kind]).last.image, x) for p, x in examples]
        errors = torch.stack([(inside(image, x) - x).square().mean() for image, x in results])
        return float(-10 * (errors + 1e-4).log10().mean())

    best = Annealing(*stored().get(kind, START[kind]))
    highest = score(best)
    for sweep in range(arguments.sweeps):
        for name, factor in FACTORS._asdict().items():
            for sign in (1, -1) if name != "chroma" or kind == "mosaic" else ():
                start = best
                for _ in range(3):
                    value = getattr(best, name) * factor ** (sign / (sweep + 1))
                    if (found := score(trial := best._replace(**{name: value}))) < highest + 0.003:
                        break
                    best, highest = trial, found
                if best is not start:
                    break
            print(f"{kind}: {name} = {getattr(best, name):.4g}, {highest:.3f} dB", flush=True)
    return best


def main() -> None:
    """Fit each named kind of problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("kinds", nargs="+", choices=START)
    parser.add_argument("--sweeps", type=int, default=2)
    parser.add_argument("--side", type=int, default=96)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    pictures = at_three_sizes(arguments.folder)
    pictures = [picture for picture in pictures if picture.diff().abs().mean() > 3]
    for kind in arguments.kinds:
        store(kind, torch.tensor(fit(kind, pictures, arguments)))


if __name__ == "__main__":
    main()
