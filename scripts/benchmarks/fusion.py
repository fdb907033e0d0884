"""Measure the precision estimate, and the variance of the fused Gaussian."""

import time
from pathlib import Path

import torch
from measuring import pictures, run_sections, with_noise
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torchpatch as tp
from torchpatch.aggregation import Fusion

AGGREGATIONS = ("uniform", "fusion", "precision-estimate")
COMB = 48  # Pixels this far apart are uncorrelated, so one solve gives the variance of each.


def contrast(clean: Tensor) -> Tensor:
    """Return the variance of the 9 x 9 pixels around each one."""
    first, second = (avg_pool2d(clean**n, 9, 1, 4, count_include_pad=False) for n in (1, 2))
    return second - first.square()


def scores(image: Tensor, clean: Tensor, flat: Tensor) -> Tensor:
    """Return the PSNR, and in the `flat` area the RMS of the error and of the result's gradient."""
    error = (image.clamp(0, 255) - clean).square()
    slope = sum(part.square() for part in torch.gradient(image, dim=(1, 2)))
    psnr = 10 * (255**2 / error.mean()).log10()
    return torch.stack([psnr, error[flat].mean().sqrt(), slope[flat].mean().sqrt()])


def estimate(data: Path) -> None:
    """Set12 at sigma 25. Flat is each picture's flattest quarter, and edges its busiest tenth."""
    for method in (tp.NLBayes, tp.HDMI):
        rows, shares = [], []
        for index, clean in enumerate(pictures(data / "set12")):
            noisy, busy = with_noise(clean, 25, index), contrast(clean)
            flat, edges = busy <= busy.quantile(0.25), busy >= busy.quantile(0.9)
            uniform, fused, blend = found = [method(aggregation=a)(noisy, 25) for a in AGGREGATIONS]
            rows.append(torch.stack([scores(image, clean, flat) for image in found]))
            mostly = ((blend - uniform) / (fused - uniform) > 0.5).float()
            shares.append(torch.stack([mostly.mean(), mostly[flat].mean(), mostly[edges].mean()]))
            print(index + 1, rows[-1].numpy().round(3).tolist(), shares[-1], flush=True)
        for name, row in zip(AGGREGATIONS, torch.stack(rows).mean(0), strict=True):
            print(method.__name__, name, "{:.3f} dB, error {:.2f}, gradient {:.3f}".format(*row))
        share = torch.stack(shares).mean(0)
        print("mostly fusion: {:.0%} of all, {:.0%} of flat, {:.0%} of edges".format(*share))


def variance(data: Path) -> None:
    """Lena at sigma 30: CPU seconds of the mean and of the variance, and its median error."""
    noisy = with_noise(pictures(data / "set12")[7], 30, 7)
    seen = tp.Observation(noisy, noise=tp.noise.White(30))
    comb = torch.zeros_like(noisy)
    comb[:, 10::COMB, 10::COMB] = 1
    for make in (tp.NLBayes, tp.HDMI):
        make()(noisy[:, :48, :48], 30)
        for floor in (0.5, 0.01):
            started = time.process_time()
            joint = make(aggregation=Fusion(floor=floor)).joint(seen)
            middle = time.process_time()
            found = joint.variance()
            times = f"mean {middle - started:.1f}, variance {time.process_time() - middle:.1f}"
            exact = joint._covariance.times(comb.flatten()).view_as(comb)
            error = (found / exact - 1)[comb > 0].abs().median()
            print(f"{make.__name__}, floor {floor}: {times}, error {error:.1%}", flush=True)


if __name__ == "__main__":
    run_sections(__doc__, estimate, variance)
