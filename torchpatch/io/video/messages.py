"""What FFmpeg only logs, such as a stretch of a file that it had to skip."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchpatch.io.video.containers import library


@contextmanager
def logged(level: str = "ERROR") -> Iterator[list[tuple[int, str, str]]]:
    """Collect the level, the source and the text of each message of this thread in the block."""
    logging = library().logging
    before, skipping = logging.get_level(), logging.get_skip_repeated()
    logging.set_skip_repeated(False)
    logging.set_level(getattr(logging, level))
    try:
        with logging.Capture() as messages:
            yield messages
    finally:
        logging.set_level(before)
        logging.set_skip_repeated(skipping)
