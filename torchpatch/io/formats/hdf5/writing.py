"""A copy of the input with results in place of its pictures, or a new file."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import arrays, attributes
from torchpatch.io.content import Content, Plan
from torchpatch.io.filling import Maker, Pyramid, fill
from torchpatch.io.formats.hdf5 import replacing
from torchpatch.io.formats.hdf5.datasets import Dataset, opened
from torchpatch.io.formats.hdf5.reading import NAME, links_of
from torchpatch.io.formats.npy import to_array
from torchpatch.io.picture import FileError, Picture, Pixels, optional

SIDE = 512  # Of a chunk in a new file.
_LABELS = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "band"}


def plan(content: Content, path: Path) -> Plan:
    """Return how to write a file."""
    optional("h5py", "hdf5")
    if content.source == NAME:
        dropped = (*arrays.check_zoom(content), *_links_left_behind(content, path))
    else:
        dropped = tuple(name for picture in content.active for name in _unheld(picture))
    make = maker(content, path)
    return Plan({path: lambda target: fill(make(target))}, dropped)


def maker(content: Content, _path: Path) -> Maker:
    """Return what makes a file whose results are still to be written."""
    own = _measures if content.active[0].measure else _copy
    make = own if content.source == NAME else _new

    def checked(target: Path) -> list[Pyramid]:
        try:
            return make(content, target)
        except (RuntimeError, KeyError) as error:  # h5py has these for the library's failures.
            raise FileError(f"HDF5 could not write the result: {error}") from error

    return checked


def _links_left_behind(content: Content, path: Path) -> list[str]:
    """Name what refers to other files by a path that leads nowhere from the output's folder."""
    h5py, source = optional("h5py", "hdf5"), content.native["hdf5"]
    with opened(source) as file:
        links = [k for k in links_of(file).values() if isinstance(k, h5py.ExternalLink)]
        names = [link.filename for link in links]
        for dataset in (file[p.name] for p in content.series if p.passive):
            names += [s.file_name for s in dataset.virtual_sources()] if dataset.is_virtual else []
    lost = [n for n in names if (source.parent / n).is_file() and not (path.parent / n).exists()]
    return [f"access to {name}, until that is copied beside it" for name in lost]


def _unheld(picture: Picture) -> list[str]:
    single = [a for a in picture.spacing if a in "TZ" and picture.length(a) < 2]
    found = {
        "no-data marks": picture.valid is not None,
        "which sample is alpha": picture.alpha is not None,
        "axis names": set(picture.frame_axes) - set("TZCQI"),
        "the step of an axis with one point": single,
    }
    return [name for name, lacking in found.items() if lacking]


def _empty(dataset: Any, values: Pixels) -> Pyramid:
    target = Dataset.of(dataset)
    return Pyramid(values, [target], session=partial(opened, target.file, "r+"))


def _copy(content: Content, target: Path) -> list[Pyramid]:
    """Copy the file's bytes, which keeps even what h5py cannot read."""
    shutil.copyfile(content.native["hdf5"], target)
    pyramids = []
    with opened(content.native["hdf5"]) as source, opened(target, "r+") as file:
        for picture in content.active:
            before, values = (
                source[picture.name],
                picture.native["array"].axes.stored(picture.pixels),
            )
            same = (before.shape, before.dtype.name) == (values.shape, values.dtype.name)
            # Writing into a virtual or an external dataset would change the files behind it.
            if same and not (before.is_virtual or before.external):
                dataset = file[picture.name]
            else:
                dataset = replacing.replaced(before, file, values.shape, values.dtype)
            replacing.follow_zoom(dataset, picture.zoom)
            pyramids.append(_empty(dataset, values))
    return pyramids


def _measures(content: Content, target: Path) -> list[Pyramid]:
    """Make a file of only these datasets, under their own names and with their scales."""
    pyramids = []
    with opened(content.native["hdf5"]) as source, opened(target, "w") as file:
        for picture in content.active:
            before, values = (
                source[picture.name],
                picture.native["array"].axes.stored(picture.pixels),
            )
            storage = replacing.storage_like(before, values.shape)
            dataset = file.create_dataset(picture.name, values.shape, values.dtype, **storage)
            # References mean nothing in another file.
            pointers = [k for k in before.attrs if _is_reference(before.attrs.get_id(k).dtype)]
            replacing.copy_attributes(before, dataset, (*attributes.OF_THE_VALUES, *pointers))
            replacing.follow_zoom(dataset, picture.zoom)
            for axis, dim in enumerate(before.dims):
                for scale in dim.values():
                    if scale.name not in file:
                        file[scale.name] = scale[...]
                        replacing.copy_attributes(scale, file[scale.name], ("REFERENCE_LIST",))
                    dataset.dims[axis].attach_scale(file[scale.name])
            pyramids.append(_empty(dataset, values))
    return pyramids


def _is_reference(dtype: np.dtype[Any]) -> bool:
    return optional("h5py", "hdf5").check_ref_dtype(dtype) is not None


def _new(content: Content, target: Path) -> list[Pyramid]:
    """Make `/data`, or `/N/data` for several series, with labelled axes and their coordinates."""
    pyramids, several = [], len(content.active) > 1
    with opened(target, "w") as file:
        for index, picture in enumerate(content.active):
            width = len(str(len(content.active) - 1))
            group = file.create_group(f"{index:0{width}}") if several else file
            values = to_array(picture.pixels, picture.native.get("shape", ()))
            letters = (picture.frame_axes + "YXS")[: values.ndim] if values.ndim > 1 else "X"
            sides = [SIDE if letter in "YXS" else 1 for letter in letters]
            chunks = tuple(map(min, values.shape, sides))
            dataset = group.create_dataset(
                "data", values.shape, values.dtype, chunks=chunks, compression="gzip", shuffle=True
            )
            if picture.name:
                dataset.attrs["long_name"] = picture.name
            if picture.blank is not None:
                dataset.attrs["_FillValue"] = values.dtype.type(picture.blank)
            for dim, letter, length in zip(dataset.dims, letters, values.shape, strict=True):
                dim.label = _LABELS.get(letter, "frame")
                if step := picture.spacing.get(letter):
                    scale = group.create_dataset(
                        dim.label, data=step * np.arange(length, dtype=float)
                    )
                    scale.attrs["units"] = "s" if letter == "T" else "um"
                    scale.make_scale(dim.label)
                    dim.attach_scale(scale)
            pyramids.append(_empty(dataset, values))
    return pyramids
