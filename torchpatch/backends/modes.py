"""The ways in which torch may run our code: traced into a graph, or under `torch.func`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

UNTRACED = (
    "torchpatch can trace only denoising by ProgressiveBayes, of under eight channels, or by "
    "NLBayes, with an averaging aggregation and sigma as a number or a tensor. Other calls depend "
    "on the data's values: run them outside the graph, as torch.compile does without fullgraph=True"
)


def is_tracing() -> bool:
    """Return whether `torch.compile` or `torch.export` is running us on tensors without values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def is_transformed() -> bool:
    """Return whether a transform of `torch.func`, such as `grad`, wraps our tensors."""
    return torch._C._are_functorch_transforms_active()


def refuse_unsupported_transforms(*tensors: object) -> None:
    """Explain the transforms under which a restoration would fail, or lose a derivative."""
    kinds = {level.key() for level in _functorch.get_interpreter_stack() or ()}
    if _functorch.TransformType.Vmap in kinds:
        raise NotImplementedError(
            "torchpatch does not support torch.vmap: pass the whole batch as (B, C, H, W), whose "
            "pictures are restored independently"
        )
    dual = (forward_ad.unpack_dual(t).tangent for t in tensors if isinstance(t, torch.Tensor))
    if _functorch.TransformType.Jvp in kinds or any(tangent is not None for tangent in dual):
        raise NotImplementedError(
            "torchpatch does not support forward-mode derivatives, such as torch.func.jvp: use "
            "torch.func.grad, vjp or jacrev"
        )


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Make real, plain tensors inside the block, even while tracing or under `torch.func`."""
    with _disable_current_modes(), torch._C._DisableFuncTorch():
        yield
