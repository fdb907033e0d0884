"""How `ProgressiveBayes` holds its networks and constants: to train, to store, and to pickle.

Each is a buffer outside the `state_dict`, until it is trainable or differs from what ships. So a
default method has an empty `state_dict` and a small pickle, and follows later releases' weights.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpatch.engine.restorer import BatchRestorer
from torchpatch.estimation.noise import network as noise_network
from torchpatch.estimation.weights import copied, plain_tensors
from torchpatch.methods.progressive import constants, refinement
from torchpatch.methods.progressive.adapted import Adapted

VERSION, VERSION_KEY = 1, "fitted_version"
PARTS = ("schedules", "refinements", "noise_network")
ADAPTED = "refinements.adapted."


def _shipped() -> dict[str, nn.Module]:
    sizes = nn.ModuleDict({size: refinement.shipped(size) for size in refinement.SIZES})
    return dict(zip(PARTS, (constants.shipped(), sizes, noise_network.shipped()), strict=True))


class FittedRestorer(BatchRestorer):
    """A method with its own copy of the `schedules`, `refinements` and `noise_network`."""

    schedules: constants.ScheduleConstants
    refinements: nn.ModuleDict
    noise_network: noise_network.NoiseNetwork

    def _add_shipped(self) -> None:
        with plain_tensors():
            for name, part in _shipped().items():
                self.add_module(name, copied(part, Tensor.clone))

    def _adapt(self, network: Adapted) -> None:
        """Use this network for all noise. It trains if the schedules do."""
        self.refinements["adapted"] = network
        self._keep(dict(network.named_buffers(ADAPTED[:-1])))
        if next(self.schedules.parameters(), None) is not None:
            self._train_network("adapted")

    def _train_network(self, name: str) -> None:
        """Make the weights of its layers parameters. What it holds beside those is a record."""
        buffers = self.refinements[name].named_buffers()
        self._keep({f"refinements.{name}.{k}": nn.Parameter(v) for k, v in buffers if "." in k})

    def _fitted(self) -> Iterator[tuple[str, Tensor]]:
        for name in PARTS:
            yield from self.get_submodule(name).named_parameters(name)
            yield from self.get_submodule(name).named_buffers(name)

    def _holder(self, key: str) -> tuple[nn.Module, str]:
        path, _, name = key.rpartition(".")
        return self.get_submodule(path), name

    def _is_kept(self, key: str) -> bool:
        module, name = self._holder(key)
        return name not in module._non_persistent_buffers_set

    def _keep(self, tensors: Mapping[str, Tensor]) -> None:
        """Put tensors in their places and into the `state_dict`, each `Parameter` as one."""
        for key, tensor in tensors.items():
            module, name = self._holder(key)
            module._non_persistent_buffers_set.discard(name)
            setattr(module, name, tensor)
        if tensors and VERSION_KEY not in self._buffers:
            self.register_buffer(VERSION_KEY, torch.tensor(VERSION, device="cpu"))

    def _make_room(self, tensors: Mapping[str, Tensor]) -> None:
        """Refuse a later release's tensors, and add the adapted network if they hold one."""
        if (version := int(tensors.get(VERSION_KEY, VERSION))) != VERSION:
            raise ValueError(f"these weights have format version {version}: upgrade torchpatch")
        own = {k.removeprefix(ADAPTED): t for k, t in tensors.items() if k.startswith(ADAPTED)}
        present = dict(self._fitted()).get(ADAPTED + "enter.weight")
        if own and (present is None or present.shape != own.get("enter.weight", present).shape):
            self._adapt(Adapted.of({key: one.detach().clone() for key, one in own.items()}))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        given = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        self._make_room(given)
        self._keep({key: one for key, one in self._fitted() if key in given})
        if not any(key.startswith("schedules.") for key in given):
            # It is from a method that was not trainable, which leaves out what ships.
            for key, own in self.state_dict().items():
                if key.startswith((*PARTS, VERSION_KEY)):
                    state_dict.setdefault(prefix + key, own)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        state, shipped = super().__getstate__(), dict(nn.ModuleDict(_shipped()).named_buffers())
        state["_modules"] = {k: v for k, v in self._modules.items() if k not in PARTS}
        state["_own_tensors"] = {
            key: one
            for key, one in self._fitted()
            if self._is_kept(key) or not torch.equal(one.float().cpu(), shipped[key])
        }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensors = state.pop("_own_tensors", {})
        super().__setstate__(state | {"_buffers": dict(state["_buffers"])})
        self._add_shipped()
        self._make_room(tensors | self._buffers)
        self._keep(tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `to` and its like, but never under float32: the engine computes in that."""

        def at_least_single(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            narrowed = changed.is_floating_point() and changed.itemsize < min(tensor.itemsize, 4)
            return tensor.to(changed.device, torch.float32) if narrowed else changed

        return super()._apply(at_least_single, recurse)

    def _at_work(self) -> AbstractContextManager[None]:
        return noise_network.measuring_with(self.noise_network)
