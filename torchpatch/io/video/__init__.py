"""Video files, through PyAV. Nothing here imports it before a video is opened."""

from torchpatch.io.video.containers import is_video
from torchpatch.io.video.reading import Video
from torchpatch.io.video.viewing import frames

__all__ = ["Video", "frames", "is_video"]
