"""The picture viewer of the report and of the preview: a divider, and a zoom for all its frames."""

import base64
from collections.abc import Mapping
from html import escape
from pathlib import Path
from string import Template

ASSETS = Path(__file__).with_name("viewer.html")


def page(template: Path, **fields: str) -> str:
    """Fill a template with HTML. Its `$viewer` gets the viewers' style and script."""
    text = Template(template.read_text(encoding="utf-8"))
    return text.substitute(fields, viewer=ASSETS.read_text(encoding="utf-8"))


def embedded(png: bytes) -> str:
    """Return an address that holds a picture."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def image(name: str, png: bytes) -> str:
    """Return the element of a picture, whose class is its name."""
    return f'<img class="{name}" alt="{name}" src="{embedded(png)}">'


def viewer(title: str, before: str, after: str, others: Mapping[str, str], opened: bool) -> str:
    """Return a viewer of some elements. The `title`, and the captions of `others`, are text."""
    frames = {"before | after": f'{after}<div class="curtain">{before}</div>', **others}
    figures = "".join(
        f'<figure><div class="frame">{content}</div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
        for caption, content in frames.items()
        if content
    )
    return (
        f'<details class="viewer"{" open" * opened}><summary>{escape(title)}</summary>'
        '<label>Divider <input class="split" type="range" value="50"></label> '
        '<label>Zoom <input class="zoom" type="range" min="1" max="12" value="1"></label>'
        f'<div class="views">{figures}</div></details>'
    )
