"""The public tasks: one function for each task.

They share these conventions.

- Data is a tensor or NumPy array of `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `channel_axis` names
  the channels' axis if it is another. `ndim=1` selects signals, and `ndim=3` volumes.
- The result has the data's container, dtype and device. Integers are rounded and clipped.
- `sigma` is in the data's units: a number, one for each picture, a map, or one of
  `torchpatch.noise`. None estimates it.
- `quality` is `"fast"`, `"balanced"` or `"best"`. It applies to the default method.
- `method` is an instance such as `tp.HBE()`. None is `ProgressiveBayes`.
- `device` is where to compute, such as `"cuda"`. None is where the data is.
"""

from torchpatch.tasks.blind import estimate_blur
from torchpatch.tasks.deblurring import deblur
from torchpatch.tasks.denoising import denoise, denoise_stream, estimate_noise
from torchpatch.tasks.exposures import hdr
from torchpatch.tasks.inpainting.task import inpaint
from torchpatch.tasks.restoring import restore
from torchpatch.tasks.sampling import demosaic, upscale
from torchpatch.tasks.sequences.task import fuse

__all__ = [
    "deblur",
    "demosaic",
    "denoise",
    "denoise_stream",
    "estimate_blur",
    "estimate_noise",
    "fuse",
    "hdr",
    "inpaint",
    "restore",
    "upscale",
]
