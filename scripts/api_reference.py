"""Write docs/api.md from the docstrings. A test checks that it is current."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import torchpatch
from torchpatch import tasks, transforms
from torchpatch.models.fusion.joint import JointGaussian

UNLISTED = "_|extra_repr|octaves|independent|doubt|photons|expected"  # These serve the engine.
TARGET = Path(__file__).resolve().parents[1] / "docs" / "api.md"


def signature(name: str, thing: Any) -> str:
    """Return a call without its annotations."""
    found = inspect.signature(thing)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return name + str(found.replace(parameters=parameters, return_annotation=found.empty))


def entries(name: str, thing: Any) -> Iterator[str]:
    """Yield a name's section, or those of a module's names."""
    if isinstance(thing, ModuleType):
        for member in thing.__all__:
            yield from entries(f"{name}.{member}", getattr(thing, member))
        return
    parts = [f"{signature(name, thing)}\n\n{inspect.cleandoc(thing.__doc__)}"]
    for member in vars(thing) if inspect.isclass(thing) else ():
        method = getattr(thing, member, None)
        text = inspect.getdoc(method) or ""
        if (
            inspect.isroutine(method)
            and not re.match(UNLISTED, member)
            and not text.startswith("See ")
        ):
            call = signature(f".{member}", method) if callable(method) else f".{member}"
            parts.append(call + "\n" + re.sub(r"(?m)^(?=.)", "    ", text))
    yield f"## {name}\n\n```text\n" + "\n\n".join(parts) + "\n```\n"


def reference() -> str:
    """Return the whole page."""
    named = {f"tp.{name}": getattr(torchpatch, name) for name in torchpatch.__all__}
    named |= {"tp.transforms": transforms, "JointGaussian": JointGaussian}
    order = sorted(
        named, key=lambda n: (not inspect.isfunction(named[n]), inspect.ismodule(named[n]), n)
    )
    head = "# API\n\n`scripts/api_reference.py` writes this page from the docstrings.\n\n"
    sections = [section for name in order for section in entries(name, named[name])]
    return f"{head}{tasks.__doc__}\n" + "\n".join(sections)


if __name__ == "__main__":
    TARGET.write_text(reference())
