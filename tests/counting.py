"""Counting tensor operations, each of which is a launch on a GPU."""

from torch.overrides import TorchFunctionMode


class Counting(TorchFunctionMode):
    calls = 0

    def __torch_function__(self, function, _, arguments=(), options=None):
        self.calls += 1
        return function(*arguments, **options or {})
