"""The loop of gradient descent."""

import pytest
import torch

import torchpatch as tp
from torchpatch.training.loop import Plan, descend


def test_the_rate_still_falls_after_going_on_from_a_checkpoint(tmp_path):
    def run():
        weight = torch.zeros((), requires_grad=True)
        plan = Plan(10, warm_up=1, checkpoint=tmp_path / "state.pt")
        descend([weight], [torch.optim.SGD([weight], 1.0)], lambda _: -0.5 * weight, plan)
        return weight.item()

    def interrupt(fraction):
        if fraction >= 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), tp.progress(interrupt):
        run()
    assert run() == pytest.approx(0.5 * (6 + 0.8 + 0.6 + 0.4 + 0.2))
