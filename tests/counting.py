"""Counting tensor operations, each of which is a launch on a GPU."""

from unittest import mock

from torch.overrides import TorchFunctionMode

from torchpatch.backends.library import LibraryOperator


def inside_operators():
    """Call the implementations of our operators directly, so that a mode sees each step."""
    return mock.patch.object(LibraryOperator, "call", property(lambda own: own._compute))


class Counting(TorchFunctionMode):
    calls = 0

    def __enter__(self):
        self._patch = inside_operators()
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._patch.stop()
        return super().__exit__(*error)

    def __torch_function__(self, function, _, arguments=(), options=None):
        self.calls += 1
        return function(*arguments, **options or {})
