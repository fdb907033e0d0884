"""Whether the blur is uniform, so that one kernel serves the whole picture."""

from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.blur.kernels import disc
from torchpatch.estimation.blur.likelihood import mean_nll, negative_log_likelihood
from torchpatch.estimation.blur.pyramid import LEAST_SIDE, Level, View, pyramid
from torchpatch.estimation.blur.search import search
from torchpatch.reporting import steps

# A kernel is refused if, on more than this share of the tiles, it raises the NLL by this much.
TILE, HARMED, HARM = 32, 0.15, 0.03
# Two halves differ if each one's own kernel lowers its NLL by this much, and both together by this.
EACH_LEAD, BOTH_LEADS = 0.15, 0.8


def has_sharp_part(view: View, kernel: Tensor) -> bool:
    """Return whether some of the view is much likelier without the blur."""
    maps, weight = negative_log_likelihood(view, [disc(0), kernel])
    tile = min(TILE, min(weight.shape[1:]) // 4)
    added, weight = (functional.avg_pool2d(x, tile) for x in ((maps[1] - maps[0]) * weight, weight))
    judged = weight > 0.5
    return bool(((added > HARM * weight) & judged).sum() > HARMED * judged.sum())


def halves_differ(full: Level) -> bool:
    """Return whether two halves each clearly prefer their own kernel to the other's.

    A failed search, or the likelihood's bias towards compact kernels, shows on one side only.
    """
    for axis in steps([axis for axis in (1, 2) if full.pictures.shape[axis] >= 2 * LEAST_SIDE]):
        parts = zip(full.pictures.chunk(2, axis), full.clipped.chunk(2, axis), strict=True)
        # The finest level costs the most, and does not change a kernel's shape.
        halves = [pyramid(*part, full.noise)[:-1] for part in parts]
        kernels = [search(half) for half in steps(halves)]
        side = max(max(kernel.shape) for kernel in kernels)
        first, second = (mean_nll(half[-1].view(side), kernels) for half in halves)
        leads = float(first[1] - first[0]), float(second[0] - second[1])
        if min(leads) > EACH_LEAD and sum(leads) > BOTH_LEADS:
            return True
    return False
