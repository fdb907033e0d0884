"""A refinement network that was trained on a user's own pictures, and its file."""

import logging
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchpatch.estimation.weights import filled, plain_tensors
from torchpatch.methods.progressive.refinement import SIZES, Refinement
from torchpatch.methods.progressive.refinement_features import Scene

FORMAT, VERSION = "torchpatch.AdaptedRefinement", "1"
# What `traits` holds, and how far outside the range of the training pictures each may lie. A factor
# of three is wider than the noise's level varies between the scenes of one camera and setting.
TRAITS = {
    "number of channels": 0.1,
    "noise level, over the picture's contrast": 1.1,
    "coarseness of the noise in brightness": 0.4,
    "coarseness of the noise in colour": 0.6,
}

log = logging.getLogger("torchpatch")


def traits(scene: Scene) -> Tensor:
    """Return `(batch, traits)`: the logs of the figures that `TRAITS` names."""
    level = scene.sigma.square().mean((1, 2, 3)).log() / 2
    luma, chroma = ((own[:, 2] - own[:, 0]) / 2 for own in scene.spectrum.chunk(2, 1))
    channels = torch.full_like(level, scene.data.shape[1]).log()
    return torch.stack([channels, level, luma, chroma], 1).detach()


class Adapted(Refinement):
    """A network that replaces all the shipped ones.

    Attributes:
        seen: The least and the greatest `traits` of its training pictures.
        on_white: The factor on its correction where the noise is white. At zero such pictures get
            the passes' result, as they do from a quality that ships no network for them.
    """

    seen: Tensor
    on_white: Tensor

    def __init__(self, size: str) -> None:
        super().__init__(size)
        self.register_buffer("seen", torch.zeros(2, len(TRAITS)))
        self.register_buffer("on_white", torch.ones(()))

    def forward(self, scene: Scene, views: int = 1) -> Tensor:
        """See `Refinement.forward`."""
        factor = torch.where(scene.spectrum.any(1), 1, self.on_white)
        return super().forward(scene, views) * factor.view(-1, 1, 1, 1)

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Adapted":
        """Return the network that has these tensors, whose shapes tell its size."""
        width = len(tensors.get("enter.weight", ()))
        for size, shape in SIZES.items():
            if shape.widths[0] == width:
                return filled(partial(cls, size), dict(tensors))
        raise ValueError(f"the weights are damaged: no network has {width} channels at first")

    def warn_if_unlike(self, scene: Scene) -> None:
        """Say so if a picture's noise is far from any that was seen."""
        found, (low, high) = traits(scene).cpu(), self.seen.detach().cpu()
        beyond = (low - found).maximum(found - high) / found.new_tensor(list(TRAITS.values()))
        if beyond.max() > 1:
            entry, trait = divmod(int(beyond.argmax()), len(TRAITS))
            figures = (float(own[trait].exp()) for own in (found[entry], low, high))
            log.warning(
                "The weights were trained on other noise: the %s is %.2g here, and was %.2g to "
                "%.2g. The shipped weights may do better",
                list(TRAITS)[trait],
                *figures,
            )


def to_bytes(network: Adapted) -> bytes:
    """Return the file of a network."""
    tensors = [*network.named_parameters(), *network.named_buffers()]
    stored = {name: one.detach().float().cpu().contiguous() for name, one in tensors}
    return save(stored, {"format": FORMAT, "version": VERSION})


def load(path: str | os.PathLike[str]) -> Adapted:
    """Read such a file, or say why it is none."""
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"weights: {path} is not a file")
    try:
        with safe_open(path, "pt") as file, plain_tensors():
            kind, version = ((file.metadata() or {}).get(key) for key in ("format", "version"))
            if kind != FORMAT:
                raise ValueError(f"{path} holds no trained weights: its format is {kind}")
            if version != VERSION:
                raise ValueError(f"{path} has format version {version}: upgrade torchpatch")
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            if not all(one.isfinite().all() for one in tensors.values()):
                raise ValueError(f"{path} holds weights that are NaN or infinite")
            return Adapted.of(tensors)
    except (SafetensorError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{path} is damaged, or holds no weights ({reason})") from error
