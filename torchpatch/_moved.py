"""Where the classes that released versions pickled live now.

A pickle names each class by its module. Python asks this finder only for modules that it has not
found, and gets a stand-in that holds the moved classes.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchpatch.steps": {},
    "torchpatch.steps.settings": {"SearchSettings": "torchpatch.engine.settings"},
}


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__].items():
            setattr(module, name, getattr(importlib.import_module(home), name))


sys.meta_path.append(_Finder())
