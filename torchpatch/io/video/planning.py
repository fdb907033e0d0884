"""Choosing how to write a video, and finding what that drops.

What a codec keeps in a container depends on FFmpeg's version, so nothing is assumed. The first
frame is written to a temporary file, which is then read and compared with the input.
"""

import tempfile
from contextlib import suppress
from pathlib import Path

from torchpatch.io.picture import FileError
from torchpatch.io.video import tags
from torchpatch.io.video.containers import NAMES, muxer_for
from torchpatch.io.video.encoders import default_codecs, encoding_for
from torchpatch.io.video.reading import Frame, Video
from torchpatch.io.video.writing import Output, write

_ALWAYS = "--codec ffv1 in a .mkv holds it"


def plan(
    video: Video, path: Path, codec: str | None = None, crf: int | None = None
) -> tuple[Output, list[str]]:
    """Return how to write a file of this name, and the names of what it will not keep."""
    output = _encoded(video, muxer_for(path), codec, crf)
    others = [(name, s) for name, s in tags.labelled(video) if s.index != video.stream.index]
    copied = frozenset(s.index for _, s in others if _can_copy(video, output, s.index))
    left = {
        name: tags.with_codec(name, stream) for name, stream in others if stream.index not in copied
    }
    if sound := [name for name in left.values() if name.startswith("audio")]:
        holder = NAMES[video.kind]
        raise FileError(f"{NAMES[output.muxer]} cannot hold its {sound[0]}: write {holder}")
    wanted = {k: v for k, v in tags.stated(video).items() if not k.endswith(tuple(left))}
    choices = [output._replace(copied=copied, any_tags=flag) for flag in (False, True)]
    losses = []
    for choice in choices[: 2 if output.muxer in ("mp4", "mov") else 1]:
        kept = _rehearsed(video, choice)
        losses.append([name for name, value in wanted.items() if kept.get(name) != value])
        if not any(name.startswith("the tag") for name in losses[-1]):
            break
    lost = min(losses, key=len)
    return choices[losses.index(lost)], [*left.values(), *lost]


def _encoded(video: Video, muxer: str, codec: str | None, crf: int | None) -> Output:
    """Return the named codec, or else the first that holds the video's pixels."""
    reasons = []
    for name in [codec] if codec else default_codecs(video, muxer, crf):
        try:
            output = Output(muxer, encoding_for(video, muxer, name, crf))
            _rehearsed(video, output)
            return output
        except FileError as error:
            reasons.append(str(error))
    advice = f": {_ALWAYS}" * (str(video.sampling) in reasons[0] and codec != "ffv1")
    raise FileError(reasons[0] + advice)


def _can_copy(video: Video, output: Output, index: int) -> bool:
    stream = video.container.streams[index]
    if stream.type == "data":  # FFmpeg would write its packets without what explains them.
        return False
    with suppress(ValueError):
        kept = _rehearsed(video, output._replace(copied=frozenset([index])))
        is_empty = index not in video.first_packets and stream.type != "attachment"
        return is_empty or kept["streams"] == 2
    return False


def _rehearsed(video: Video, output: Output) -> dict[str, object]:
    """Write the first frame and each stream's first packet, and return what that file states."""
    frame, name = Frame(video.first, list(video.first_packets.items())), output.encoding.codec
    size = f"{video.first.width} x {video.first.height} pixels of {video.sampling}"
    with tempfile.TemporaryDirectory() as folder, suppress(FileError):
        write(video, [frame], output, path := Path(folder, "rehearsal"))
        with Video(path) as written:
            if written.sampling.alpha == video.sampling.alpha:
                return tags.stated(written) | {"streams": len(list(tags.labelled(written)))}
    raise FileError(f"{name} in {NAMES[output.muxer]} cannot hold {size}")
