"""Restoring pictures with transparency, whose hidden colours must not show."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.io.alpha import bicubic, enlarged_alpha
from torchpatch.io.picture import Picture, Pixels
from torchpatch.observation.layout import as_tensor, cast, float_type
from torchpatch.tasks.transparency import FAINTEST, extended_colours


@dataclass(frozen=True)
class CutOut:
    """A picture with transparency, as `(batch, channels, H, W)` floats.

    Attributes:
        picture: As it was read.
        opacity: From 0 to 1, in one channel.
        weighted: The colours times that.
        extended: The colours, with the visible ones continued under what is transparent.
    """

    picture: Picture
    opacity: Tensor
    weighted: Tensor
    extended: Tensor

    @classmethod
    def of(cls, picture: Picture) -> "CutOut | None":
        """Return a picture as a cut-out, or None if it is opaque or wholly clear."""
        plane = picture.opacity()
        if plane is None or plane.min() == 1 or not plane.any():
            return None
        colours = _floats(picture.batch(2))
        opacity = _floats(Picture(plane[..., None], picture.frame_axes).batch(2)).to(colours.dtype)
        weighted = colours
        if picture.premultiplied:
            colours = colours / opacity.clamp(min=torch.finfo(torch.float16).tiny)
        else:
            weighted = colours.where(opacity > 0, 0) * opacity
        return cls(picture, opacity, weighted, extended_colours(colours, opacity))

    def to_restore(self) -> Picture:
        """Return the picture with no edge where it turns transparent."""
        pixels = self.picture.pixels.copy()
        colours = cast(self.extended, as_tensor(pixels[..., :0], "the picture").dtype)
        pixels[..., : self.picture.channels] = self.picture.unbatch(colours.numpy())
        return replace(self.picture, pixels=pixels)

    def zoomed(self, result: Restoration) -> Restoration:
        """Correct the zoom of `to_restore`, to be that of the premultiplied colours.

        Where the picture is opaque, the correction is zero.
        """
        zoom = result.image.shape[-1] // self.extended.shape[-1]
        opacity, image = bicubic(self.opacity, zoom), result.image.to(self.extended.dtype)
        excess = bicubic(self.weighted, zoom) - opacity * bicubic(self.extended, zoom)
        if self.picture.premultiplied:
            image = _floats(enlarged_alpha(self.opacity.numpy(), zoom)) * image + excess
        else:  # The floor keeps the division from amplifying the ringing of the opacity.
            image = image + excess / opacity.clamp(min=FAINTEST)
        return replace(result, image=cast(image, result.image.dtype))


def hidden_colours_replaced(picture: Picture, holes: Pixels) -> tuple[Picture, Pixels]:
    """Continue the visible colours under what is clear and no hole, and say where that is."""
    opacity = picture.opacity()
    hidden = np.zeros(picture.pixels.shape[:-1], bool) if opacity is None else opacity == 0
    if not (hidden := hidden & ~holes).any():
        return picture, hidden
    intact = replace(picture, pixels=np.where(holes[..., None], 0, picture.pixels))
    if (cut_out := CutOut.of(intact)) is None:
        return picture, hidden
    pixels = np.where(hidden[..., None], cut_out.to_restore().pixels, picture.pixels)
    return replace(picture, pixels=pixels), hidden


def _floats(values: Pixels) -> Tensor:
    tensor = as_tensor(values, "the picture")
    return tensor.to(float_type(tensor.dtype, tensor.device))
