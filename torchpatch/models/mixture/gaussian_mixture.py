"""A Gaussian mixture of patches that users can fit, query and store."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchpatch import backends
from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import move
from torchpatch.backends.interface import RIDGE_FLOOR
from torchpatch.backends.settings import front_door
from torchpatch.models.mixture import covariances as covariance_models
from torchpatch.models.mixture.em import EM
from torchpatch.models.mixture.scoring import Components, Samples, Scorer, scorer_for
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, as_tensor, float_type
from torchpatch.observation.operators.pointwise import as_flags
from torchpatch.ops.patches import per_axis

FORMAT, FORMAT_VERSION = "torchpatch.GaussianMixture", 1


class GaussianMixture(nn.Module):
    """A mixture of clean patches: `weights` `(K,)`, `means` `(K, d)`, `covariances` `(K, d, d)`.

    Its methods take `(N, d)` patches, the `sigma` of their noise, and `known`, which is False
    where a pixel is missing.

    Examples:
        >>> import torch, torchpatch as tp
        >>> mixture = tp.GaussianMixture([1.0], [[0.0]], [[[3.0]]])
        >>> [round(float(part), 4) for part in mixture.posterior([[4.0]], sigma=1.0)]
        [3.0, 0.75]
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        super().__init__()
        fields = Components(*(as_tensor(f, "a mixture") for f in (weights, means, covariances)))
        shapes = [tuple(field.shape) for field in fields]
        if len(shapes[1]) != 2 or shapes != [shapes[1][:1], shapes[1], shapes[1] + shapes[1][1:]]:
            raise ValueError(f"expected the shapes (K,), (K, d) and (K, d, d), got {shapes}")
        finite(fields.weights, "weights", at_least=0)
        for name, field in fields._asdict().items():
            self.register_buffer(
                name, finite(field, name).to(float_type(fields.means.dtype, field.device))
            )
        self.log_likelihoods: list[float] = []

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a module to its device, but not to half precision, which ruins covariances."""

        def convert(field: Tensor) -> Tensor:
            converted = fn(field)
            return converted if converted.dtype.itemsize >= 4 else move(field, converted.device)

        return super()._apply(convert, recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Take a checkpoint's number of components, as the shipped prior's varies by release."""
        stored = [state_dict.get(prefix + name) for name in Components._fields]
        shapes = [getattr(field, "shape", None) for field in stored]
        count, pixels = (shapes[0] or ())[:1], self.means.shape[1:]
        fits = shapes == [count, (*count, *pixels), (*count, *pixels, *pixels)]
        if fits and count != self.weights.shape:
            for name, shape in zip(Components._fields, shapes, strict=True):
                setattr(self, name, getattr(self, name).new_empty(shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @classmethod
    @front_door
    def fit(
        cls,
        patches: ArrayLike,
        components: "int | GaussianMixture",
        *,
        sigma: float = 0.0,
        known: ArrayLike | None = None,
        covariance: str | covariance_models.CovarianceModel = "full",
        rounds: int = 100,
        tolerance: float = 1e-3,
        seed: int = 0,
    ) -> Self:
        """Fit by EM. `log_likelihoods` then holds the mean at the start of each round.

        Args:
            patches: `(N, d)`.
            components: Their number, for a k-means++ start, or a mixture to start from.
            sigma: The noise in the patches, which the result leaves out.
            known: `(N, d)`, False where a pixel is missing.
            covariance: `"full"`, HDMI's `"subspace"`, or a function from `(K, d)` rising noisy
                eigenvalues and the noise variance to clean eigenvalues.
            rounds: The most iterations.
            tolerance: Stop when a round gains fewer nats a patch.
            seed: Chooses the start.

        Returns:
            The mixture of the clean patches.
        """
        model = (
            covariance_models.NAMED.get(covariance) if isinstance(covariance, str) else covariance
        )
        if model is None:
            raise ValueError(
                f"covariance must be 'full', 'subspace' or a function, got {covariance!r}"
            )
        samples, centre = _samples(patches, sigma, known)
        floor = RIDGE_FLOOR * (float(samples.values.detach().square().mean()) or 1)
        em = EM(_backend_for(samples.values.detach()), model, floor)
        if isinstance(components, GaussianMixture):
            start = components._centred(centre)
        else:
            start = em.start(samples, per_axis(components, 1, "components")[0], seed)
        fitted, history = em.fit(samples, start, rounds, tolerance)
        mixture = cls(fitted.weights, fitted.means + centre.detach(), fitted.covariances)
        mixture.log_likelihoods = history
        return mixture

    @front_door
    def forward(
        self, patches: ArrayLike, sigma: float = 0.0, known: ArrayLike | None = None
    ) -> Tensor:
        """Return each patch's log-likelihood in nats, as `(N,)`."""
        scorer, parts, _ = self._prepare(patches, sigma, known)
        return torch.cat([scorer.log_joint(part).logsumexp(1) for part in parts])

    @front_door
    def posterior(
        self, patches: ArrayLike, sigma: float = 0.0, known: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the clean patches' `(N, d)` posterior means and variances, over all components."""
        scorer, parts, centre = self._prepare(patches, sigma, known)
        found = (scorer.posterior(part, True, len(self.weights)) for part in parts)
        mean, variance, _ = map(torch.cat, zip(*found, strict=True))
        return mean + centre, variance

    def _prepare(
        self, patches: ArrayLike, sigma: float, known: ArrayLike | None
    ) -> tuple[Scorer, list[Samples], Tensor]:
        samples, centre = _samples(patches, sigma, known)
        backend = _backend_for(samples.values)
        scorer = scorer_for(self._centred(centre), samples.noise_variance, backend)
        parts = chunks(len(samples.values), scorer.elements_each, centre.device)
        return scorer, [samples.rows(part) for part in parts], centre

    def _centred(self, centre: Tensor) -> Components:
        if len(centre) != self.means.shape[1]:
            raise ValueError(
                f"the mixture has {self.means.shape[1]} pixels, the patches {len(centre)}"
            )
        means = self.means.to(centre) - centre
        return Components(self.weights.to(centre), means, self.covariances.to(centre))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, with a format version."""
        tensors = {name: field.cpu().contiguous() for name, field in self.state_dict().items()}
        content = safetensors.torch.save(
            tensors, {"format": FORMAT, "version": str(FORMAT_VERSION)}
        )
        target = Path(path)
        unfinished = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            unfinished.write_bytes(content)
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` or `torchpatch fit` wrote."""
        try:
            with safetensors.safe_open(os.fspath(path), "pt") as file:
                metadata, names = file.metadata() or {}, file.keys()
                if metadata.get("format") != FORMAT:
                    raise ValueError(f"{path} is a safetensors file, but not a torchpatch prior")
                if metadata.get("version") != str(FORMAT_VERSION):
                    raise ValueError(
                        f"{path} has format version {metadata.get('version')}, and this torchpatch "
                        f"reads version {FORMAT_VERSION}: upgrade torchpatch"
                    )
                if set(names) != set(Components._fields):
                    raise ValueError(f"{path} is damaged: it holds the tensors {names}")
                return cls(*map(file.get_tensor, Components._fields))
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path} is truncated, or not a safetensors file ({error})") from error


def _backend_for(values: Tensor) -> backends.Dispatcher:
    return backends.choose("tensor" if values.dtype == torch.float64 else None, values)


def _samples(patches: ArrayLike, sigma: float, known: ArrayLike | None) -> tuple[Samples, Tensor]:
    """Check patches, and centre them so that float32 holds their variation."""
    values = as_tensor(patches, "patches")
    if values.ndim != 2 or not values.numel():
        raise ValueError(f"patches must have the shape (N, d), got {tuple(values.shape)}")
    values = values.to(float_type(values.dtype, values.device))
    noise_variance = finite(sigma, "sigma", at_least=0).square().reshape(()).to(values)
    seen = torch.ones_like(values, dtype=torch.bool)
    if known is not None:
        seen = as_flags(known, "known").to(values.device)
        if seen.shape != values.shape:
            raise ValueError(f"known has shape {tuple(seen.shape)}, not {tuple(values.shape)}")
        noise_variance = noise_variance.where(seen, torch.inf)
    total = finite(values.where(seen, 0), "patches").sum(0)
    centre = (total / seen.sum(0).clamp(min=1)).to(values.dtype)
    return Samples((values - centre).where(seen, 0), noise_variance), centre
