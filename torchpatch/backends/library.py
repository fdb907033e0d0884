"""Defining `torch.library` operators, whose backward pass keeps only the inputs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.modes import is_tracing, is_transformed
from torchpatch.backends.settings import standard_settings

Arguments = Sequence[Any]
# Cuts a call into calls whose input gradients add up: each one's arguments and output gradients.
Split = Callable[[Arguments, Sequence[Tensor]], Iterable[tuple[Arguments, Sequence[Tensor]]]]
# Takes the outputs' gradients and the arguments to a gradient, or None, for each argument.
ClosedForm = Callable[[Sequence[Tensor], Arguments], Sequence[Tensor | None]]


class LibraryOperator:
    """A function of tensors as `torch.ops.torchpatch.<name>`, one node in a traced graph.

    Args:
        signature: Such as `"name(Tensor x, int size) -> (Tensor, Tensor)"`.
        compute: The implementation, for every device.
        fake: Returns empty outputs of the right shapes.
        split: For a differentiable operator. The backward pass keeps only the
            inputs, and runs `compute` under autograd on each call that this yields.
        closed_form: Takes the place of `split` for first derivatives.
    """

    def __init__(
        self,
        signature: str,
        compute: Callable[..., Any],
        fake: Callable[..., Any],
        split: Split | None = None,
        closed_form: ClosedForm | None = None,
    ) -> None:
        self._compute, self._split, self._closed_form = compute, split, closed_form
        name, _, arguments = signature.partition(")")[0].partition("(")
        # `torch.library.custom_op` would import the compiler on the first call, which is slow.
        self._library = _new_library(name)
        self._forward = self._define(signature, compute, fake)
        if split is not None:
            backward = f"{name}_backward(Tensor[] gradients, int[] wanted, {arguments}) -> Tensor[]"
            self._backward = self._define(backward, self._first_derivatives, _empty_gradients)
            torch.library.register_autograd(
                self._forward, self._differentiate, setup_context=_keep_inputs, lib=self._library
            )

    @property
    def call(self) -> Callable[..., Any]:
        """The operator. `torch.func` cannot use an autograd rule, and gets the implementation."""
        return self._compute if self._split is not None and is_transformed() else self._dispatch

    def _dispatch(self, *arguments: Any) -> Any:
        if is_tracing() or any(getattr(one, "requires_grad", False) for one in arguments):
            return self._forward(*arguments)
        with torch._C._AutoDispatchBelowAutograd():  # The autograd rule is slow Python.
            return self._forward(*arguments)

    def _define(self, signature: str, compute: Callable[..., Any], fake: Callable[..., Any]) -> Any:
        name = self._library.define(signature)
        self._library.impl(name, compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchpatch::{name}", fake, lib=self._library)
        return getattr(torch.ops.torchpatch, name).default

    def _differentiate(self, context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(context.saved_tensors, context.settings, strict=True)
        arguments = [setting if tensor is None else tensor for tensor, setting in pairs]
        wanted = [index for index, needed in enumerate(context.needs_input_grad) if needed]
        backward = self._backward
        if torch.is_grad_enabled():  # A second derivative needs the graph that an operator hides.
            backward = self._by_autograd
        elif self._closed_form is None and not is_tracing():
            # Inside an operator, `torch.func` fails under a dispatch mode, such as a FLOP counter.
            backward = self._first_derivatives
        found = dict(zip(wanted, backward(gradients, wanted, *arguments), strict=True))
        return tuple(map(found.get, range(len(arguments))))

    def _first_derivatives(
        self, gradients: Sequence[Tensor], wanted: Sequence[int], *arguments: Any
    ) -> list[Tensor]:
        with standard_settings():  # A backward pass runs after the restoration has left them.
            if self._closed_form is None:
                return self._by_autograd(gradients, wanted, *arguments)
            found = self._closed_form(gradients, arguments)
        totals = _empty_gradients(gradients, wanted, *arguments)
        pairs = zip(totals, (found[index] for index in wanted), strict=True)
        return [total.zero_() if own is None else total.copy_(own) for total, own in pairs]

    def _by_autograd(
        self, gradients: Sequence[Tensor], wanted: Sequence[int], *arguments: Any
    ) -> list[Tensor]:
        assert self._split is not None
        totals = [empty.zero_() for empty in _empty_gradients(gradients, wanted, *arguments)]
        for part, own in self._split(arguments, gradients):

            def of_wanted(*tensors: Tensor, part: Arguments = part) -> tuple[Tensor, ...]:
                given = dict(zip(wanted, tensors, strict=True))
                found = self._compute(*(given.get(*pair) for pair in enumerate(part)))
                return (found,) if isinstance(found, Tensor) else tuple(found)

            found = torch.func.vjp(of_wanted, *(part[index] for index in wanted))[1](tuple(own))
            totals = [total + more for total, more in zip(totals, found, strict=True)]
        return list(as_outputs(totals))


def whole(arguments: Arguments, gradients: Sequence[Tensor]) -> list[Any]:
    """Do not split a call: the `Split` of an operator that needs little memory."""
    return [(arguments, gradients)]


def on_tensors(arguments: Arguments, gradients: Sequence[Tensor]) -> list[Any]:
    """Do as `whole` does, with `"tensor"` for the first argument, which names a back end."""
    return [(("tensor", *arguments[1:]), gradients)]


def _new_library(name: str) -> torch.library.Library:
    """Return a library for one operator. If its module is reloaded, it replaces the earlier one."""
    libraries = vars(torch.ops.torchpatch).setdefault("_libraries", {})
    if name in libraries:
        libraries[name]._destroy()
    libraries[name] = torch.library.Library("torchpatch", "FRAGMENT")
    return libraries[name]


def as_outputs(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
    """Return tensors as a fake rule promises them: contiguous, and no views in autograd's eyes."""
    whole = (tensor.contiguous() for tensor in tensors)
    return tuple(torch.ops.aten._unsafe_view(t, t.shape) if t._is_view() else t for t in whole)


def _keep_inputs(ctx: Any, inputs: Arguments, output: Any) -> None:
    ctx.save_for_backward(*(one if isinstance(one, Tensor) else None for one in inputs))
    ctx.settings = [None if isinstance(one, Tensor) else one for one in inputs]


def _empty_gradients(_: Sequence[Tensor], wanted: Sequence[int], *arguments: Any) -> list[Tensor]:
    return [arguments[index].new_empty(arguments[index].shape) for index in wanted]
