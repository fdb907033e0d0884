"""Finding the datasets that may be pictures, and what the file says of their axes and roles."""

import json
import posixpath
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import arrays, attributes, members
from torchpatch.io.attributes import words
from torchpatch.io.content import Content
from torchpatch.io.dimensions import arrangement
from torchpatch.io.formats.hdf5.datasets import Dataset, opened, source_file
from torchpatch.io.picture import FileError, Picture, optional
from torchpatch.io.roles import Role
from torchpatch.io.voxels import spacing_of

NAME = "HDF5"
SIGNATURE = b"\x89HDF\r\n\x1a\n"
ELEMENT_SIZE = "element_size_um"  # Fiji's and ilastik's voxel size, as Z, Y, X.
_USER_BLOCKS = [2**power for power in range(9, 21)]  # The signature may follow so many bytes.


def recognises(start: bytes, path: Path) -> bool:
    """Return whether a file is HDF5, which may begin with bytes of its writer's own."""
    if not start or start.startswith(SIGNATURE):
        return bool(start)
    with path.open("rb") as file:
        return any(file.seek(size) and file.read(8) == SIGNATURE for size in _USER_BLOCKS)


def outline(path: Path) -> Content:
    """Describe every array of a file, of a group in it, or one dataset with those beside it."""
    h5py, (path, member) = optional("h5py", "hdf5"), members.split(path)
    with opened(path) as file:
        top = _member(file, member or "/")
        is_one = isinstance(top, h5py.Dataset)
        found = _beside(top) if is_one else _below(top)
        if not found:
            where = f"the group {member}" if top != file else "this HDF5 file"
            links = [n for n, k in links_of(file).items() if isinstance(k, h5py.ExternalLink)]
            hint = f"; {links[0]} is a link to another file, so name that one" if links else ""
            raise FileError(f"{where} holds no array of real numbers with two axes or more{hint}")
        content = arrays.judged([_picture(dataset) for dataset in found], _roles(found))
        if is_one:
            pairs = zip(content.series, found, strict=True)
            content = replace(content, series=tuple(replace(p, passive=d != top) for p, d in pairs))
        parts = {source_file(d, name) for d in found for name in _stored_in(d)}
    own = ("the HDF5 file's attributes, groups and other datasets",)
    return replace(content, native={"hdf5": path.absolute()}, parts=(path, *parts), own=own)


def links_of(file: Any) -> dict[str, Any]:
    """Return every link of a file by its path, without following those to other files."""
    names: list[bytes] = []
    file.id.links.visit(names.append)
    links = {}
    for name in names:
        with suppress(UnicodeDecodeError):  # h5py cannot look up such a name. It is still copied.
            links["/" + name.decode()] = file.get(name, getlink=True)
    return links


def _stored_in(dataset: Any) -> list[str]:
    virtual = dataset.virtual_sources() if dataset.is_virtual else ()
    names = [source.file_name for source in virtual] + [part[0] for part in dataset.external or ()]
    return [name for name in names if name != "."]


def _member(file: Any, name: str) -> Any:
    h5py = optional("h5py", "hdf5")
    if (found := file.get(name)) is None:
        names = ", ".join(dataset.name for dataset in _below(file)[:20]) or "none"
        raise FileError(f"it has no dataset {name}. Those that may be pictures are: {names}")
    if found.file != file:
        raise FileError(
            f"{name} is a link to another file: name {found.file.filename}:{found.name}"
        )
    if not isinstance(found, h5py.Group) and not _is_array(found, least_axes=1):
        shape = getattr(found, "shape", None)
        raise FileError(f"expected real numbers, but {name} is {found.dtype} of shape {shape}")
    return found


def _is_array(item: Any, least_axes: int = 2) -> bool:
    if not isinstance(item, optional("h5py", "hdf5").Dataset) or isinstance(item.name, bytes):
        return False
    with suppress(TypeError):  # NumPy has no equivalent of some of HDF5's types.
        return item.dtype.kind in "buif" and item.ndim >= least_axes and bool(item.size)
    return False


def _below(group: Any) -> list[Any]:
    """Return each array once, however many links lead to it."""
    found: list[Any] = []
    group.visititems(lambda _, item: found.append(item) if _is_array(item) else None)
    return found


def _beside(dataset: Any) -> list[Any]:
    """Return a dataset, and the arrays of its group that may describe it."""
    others = (item for item in dataset.parent.values() if _is_array(item) and item != dataset)
    plane = set(dataset.shape)
    return [dataset, *(o for o in others if o.file == dataset.file and set(o.shape) <= plane)]


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # One that h5py cannot read is still copied.
            found[key] = item.attrs[key]
    return found


def _nexus_axes(dataset: Any) -> list[str]:
    group = _attributes(dataset.parent)
    is_signal = words(group.get("signal")) == [posixpath.basename(dataset.name)]
    return words(group.get("axes")) if is_signal else []


def _axis_names(dataset: Any, stated: dict[str, Any]) -> list[str]:
    """Return the names from labels or scales, Data Exchange, NeXus, or ilastik's tags."""
    scales = [posixpath.basename(dim[0].name or "") if len(dim) else "" for dim in dataset.dims]
    labels = [dim.label or scale for dim, scale in zip(dataset.dims, scales, strict=True)]
    options = [labels, words(stated.get("axes")), _nexus_axes(dataset)]
    options.append(list("".join(options[1])))  # As in "TZYX".
    with suppress(TypeError, ValueError, LookupError):
        options.append([axis["key"] for axis in json.loads(stated["axistags"])["axes"]])
    return next((names for names in options if len(names) == dataset.ndim and any(names)), [])


def _picture(dataset: Any) -> Picture:
    stated = _attributes(dataset)
    names = _axis_names(dataset, stated)
    axes = arrangement(dataset.shape, names)
    if words(stated.get("INTERLACE_MODE")) == ["INTERLACE_PLANE"] and dataset.ndim == 3:
        axes = arrangement(dataset.shape, ("rgb", "y", "x"))  # HDF5's own image specification.
    coordinates = {}
    for axis, (letter, dim) in enumerate(zip(axes.letters, dataset.dims, strict=True)):
        named = dataset.parent.get(names[axis]) if names and names[axis] else None
        scale: Any = dim[0] if len(dim) else named
        if _is_array(scale, least_axes=1) and scale.shape == (dataset.shape[axis],):
            unit = scale.attrs.get("units")
            coordinates[letter] = scale[...] if unit is not None else np.empty(0), unit
    sizes = np.ravel(stated.get(ELEMENT_SIZE, ()))[::-1]
    steps = zip("XYZ", sizes, strict=False)
    spacing = spacing_of({a: (step, "um") for a, step in steps if a in axes.letters})
    plain = {key: stated[key] for key in attributes.OF_THE_VALUES if key in stated}
    picture = arrays.StoredArray(Dataset.of(dataset), axes, plain).outline(dataset.name, NAME)
    if len(sizes) == 3 and axes.frame_axes == "Q":  # A stack with a voxel size runs in depth.
        picture = replace(picture, frame_axes="Z")
        spacing |= spacing_of({"Z": (sizes[2], "um")})
    return replace(
        picture,
        spacing=spacing | attributes.spacing(coordinates),
        native=picture.native | {"coordinates": bool({"Y", "X"} & set(coordinates))},
    )


def _roles(datasets: list[Any]) -> dict[str, tuple[Role, str]]:
    groups: dict[str, dict[str, Any]] = {}
    for dataset in datasets:
        folder, name = posixpath.split(dataset.name)
        groups.setdefault(folder, {})[name] = dataset
    roles: dict[str, tuple[Role, str]] = {}
    for folder, group in groups.items():
        found = attributes.declared_roles({name: _attributes(d) for name, d in group.items()})
        nexus = _attributes(next(iter(group.values())).parent)
        found |= dict.fromkeys(words(nexus.get("axes")), (Role.OTHER, ""))
        for signal in (*words(nexus.get("signal")), *words(nexus.get("auxiliary_signals"))):
            found |= {signal: (Role.PICTURE, ""), f"{signal}_errors": (Role.DEVIATION, signal)}
        for name, dataset in group.items():
            if words(dataset.attrs.get("CLASS")) in (["DIMENSION_SCALE"], ["PALETTE"]):
                found[name] = Role.OTHER, ""
        roles |= {posixpath.join(folder, name): role for name, role in found.items()}
    return roles
