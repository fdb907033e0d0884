"""The aggregations that can be asked for by name."""

from collections.abc import Callable
from dataclasses import replace

from torchpatch.aggregation.averages import Central, Uniform, Weighted
from torchpatch.aggregation.fusion import Fusion, PrecisionEstimate
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.sparse import Sparse

NAMED: dict[str, Callable[[], Aggregation]] = {
    "central": Central,
    "uniform": Uniform,
    "weighted": Weighted,
    "fusion": Fusion,
    "precision-estimate": PrecisionEstimate,
}


def resolve(aggregation: str | Aggregation) -> Aggregation:
    """Return the aggregation with this name, or the instance itself."""
    if isinstance(aggregation, Aggregation):
        return aggregation
    if not isinstance(aggregation, str) or aggregation not in NAMED:
        raise ValueError(
            f"aggregation must be one of {', '.join(NAMED)}, or an instance, got {aggregation!r}"
        )
    return NAMED[aggregation]()


def fusion_in(aggregation: Aggregation | None) -> Aggregation:
    """Return the plain fusion of the same patches, with the aggregation's own settings if any."""
    if isinstance(aggregation, Sparse):
        return replace(aggregation, inner=fusion_in(aggregation.inner))
    if isinstance(aggregation, PrecisionEstimate):
        return aggregation.fusion
    return aggregation if isinstance(aggregation, Fusion) else Fusion()
