"""Fit the weights that tell correlated noise from texture, on simulated noise.

python scripts/fit_texture.py FOLDER
"""

import argparse
import json
import random
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_predict
from torch import Tensor
from training import as_jpeg, at_three_sizes, grainy, photograph, random_box

from torchpatch.experiments import datasets
from torchpatch.observation.estimation import texture
from torchpatch.observation.estimation.blocks import Blocks
from torchpatch.observation.estimation.correlated import correlated, spectra_of
from torchpatch.observation.estimation.white import BLOCKS

HARMLESS = 1.8  # Removing less than this, on 0 to 255, leaves a clean picture nearly untouched.
MOSTLY_TEXTURE = 1.5  # An estimate this far above the true noise is neither class.


def example(picture: Tensor, truth: Tensor) -> tuple[str, Tensor, bool] | None:
    """Return a picture's kind, signs and whether it is noisy, unless the answer does not matter."""
    blocks = Blocks.of(picture, BLOCKS)
    spectra, true_sigma = spectra_of(blocks), float((picture - truth).std())
    sigma = correlated(blocks, spectra).sigma
    if sigma < HARMLESS or 0 < MOSTLY_TEXTURE * true_sigma < sigma:
        return None
    return texture.kind_of(spectra), texture.noise_signs(blocks, spectra), true_sigma > 0


def main() -> None:
    """Fit the weights, and print how they do on photographs that a fit has not seen."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    rows, weights = [], {}
    for index, picture in list(enumerate(at_three_sizes(arguments.folder))) * arguments.rounds:
        side = min(random.choice([256, 384, 512]), *picture.shape[1:])
        crop = picture[random_box(picture, side)].round()
        clean = as_jpeg(crop, random.randint(75, 95)) if random.random() < 0.4 else crop
        noisy = (grainy(crop), crop) if random.random() < 0.35 else photograph(crop)
        for pair in ((clean, clean), noisy):
            found = example(*pair), example(*map(datasets.grey, pair))
            rows += [(index // 3, *row) for row in found if row]
    for kind in ("colour", "grey"):
        source, _, signs, noisy = map(
            np.array, zip(*(r for r in rows if r[1] == kind), strict=True)
        )
        model = LogisticRegression(C=3, max_iter=1000).fit(signs[:, 1:], noisy)
        said = cross_val_predict(model, signs[:, 1:], noisy, groups=source, cv=GroupKFold(5))
        print(f"{kind}: finds {said[noisy].mean():.0%} of noise, {said[~noisy].mean():.0%} falsely")
        weights[kind] = np.append(model.intercept_, model.coef_).astype(float).round(3).tolist()
    texture.WEIGHTS.write_text(json.dumps(weights) + "\n")


if __name__ == "__main__":
    main()
