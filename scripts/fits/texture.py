"""Fit the weights that tell correlated noise from texture, on simulated noise.

python scripts/fits/texture.py FOLDER
"""

import argparse
import json
import random
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import HuberRegressor, LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_predict
from torch import Tensor
from training import as_jpeg, at_three_sizes, grainy, photograph, random_box

from torchpatch.estimation.noise import texture
from torchpatch.estimation.noise.blocks import Blocks
from torchpatch.estimation.noise.correlated import correlated, spectra_of
from torchpatch.estimation.noise.white import BLOCKS
from torchpatch.experiments import datasets

HARMLESS = 1.8  # Removing less than this, on 0 to 255, leaves a clean picture nearly untouched.
MOSTLY_TEXTURE = 1.5  # An estimate this far above the true noise is neither class.


def example(picture: Tensor, truth: Tensor) -> tuple[str, np.ndarray, float, float]:
    """Return a picture's kind and features, the flattest blocks' sigma, and the true one."""
    blocks = Blocks.of(picture[None], BLOCKS)
    (spectra,) = spectra_of(blocks)
    sigmas = correlated(spectra).sigma, float((picture - truth).std())
    return texture.kind_of(spectra), texture.texture_features(blocks, [spectra])[0], *sigmas


def fit(source: np.ndarray, features: np.ndarray, found: np.ndarray, true: np.ndarray) -> list:
    """Return the weights for the odds and for the factor, and print how they do on new sources."""
    noisy, ratio, folds = true > 0, np.log(true / found + 1e-9), GroupKFold(5)
    clear = (found > HARMLESS) & (~noisy | (found < MOSTLY_TEXTURE * true))
    odds, factor = LogisticRegression(C=3, max_iter=1000), HuberRegressor(max_iter=1000)
    said = cross_val_predict(odds, features[clear], noisy[clear], groups=source[clear], cv=folds)
    print(
        f"finds {said[noisy[clear]].mean():.0%} of noise, {said[~noisy[clear]].mean():.0%} falsely"
    )
    guessed = cross_val_predict(
        factor, features[noisy], ratio[noisy], groups=source[noisy], cv=folds
    )
    before, after = (np.abs(ratio[noisy] - x).mean() for x in (0, guessed))
    print(f"sigma is off by {before:.0%}, and by {after:.0%} with the factor")
    models = odds.fit(features[clear], noisy[clear]), factor.fit(features[noisy], ratio[noisy])
    return [np.append(m.intercept_, m.coef_).astype(float).round(3).tolist() for m in models]


def main() -> None:
    """Fit the weights for colour and for grey."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("--rounds", type=int, default=14)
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
            rows += [(index // 3, *row) for row in found]
    for kind in ("colour", "grey"):
        columns = zip(*(row for row in rows if row[1] == kind), strict=True)
        source, _, features, found, true = map(np.array, columns)
        weights[kind] = fit(source, features[:, 1:], found, true)
    texture.WEIGHTS.write_text(json.dumps(weights) + "\n")


if __name__ == "__main__":
    main()
