"""Putting a dataset of another shape or type in the place of one, with all that points to it."""

from typing import Any

import numpy as np

from torchpatch.io.attributes import NO_DATA
from torchpatch.io.formats.hdf5.reading import ELEMENT_SIZE, links_of
from torchpatch.io.picture import FileError, optional

# HDF5 keeps these itself, as scales are attached and axes labelled.
_OF_THE_AXES = ("DIMENSION_LIST", "DIMENSION_LABELS")


def storage_like(dataset: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the options of `create_dataset` that give a result the same chunks and compression."""
    if dataset.chunks is None:
        return {}
    h5py, settings = optional("h5py", "hdf5"), dataset.id.get_create_plist()
    fresh = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    for code, flags, values, _ in map(settings.get_filter, range(settings.get_nfilters())):
        if code != h5py.h5z.FILTER_SCALEOFFSET:  # It would round the floats that follow.
            fresh.set_filter(code, flags, values)
    limits = [*dataset.maxshape, *shape[dataset.ndim :]]
    maxshape = tuple(limit and max(limit, n) for limit, n in zip(limits, shape, strict=True))
    chunks = (*dataset.chunks, *shape[dataset.ndim :])
    return {"dcpl": fresh, "chunks": chunks, "maxshape": maxshape}


def copy_attributes(source: Any, target: Any, left_out: tuple[str, ...] = ()) -> None:
    """Copy attributes, with their own types."""
    for key in source.attrs:
        if key not in (*_OF_THE_AXES, *left_out):
            target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)
    for before, after in zip(source.dims, target.dims, strict=False):
        if before.label:
            after.label = before.label


def follow_zoom(dataset: Any, zoom: int) -> None:
    """Correct the voxel size that a dataset states."""
    if zoom > 1 and ELEMENT_SIZE in dataset.attrs:
        sizes = np.array(dataset.attrs[ELEMENT_SIZE], float)
        sizes[-2:] /= zoom
        dataset.attrs[ELEMENT_SIZE] = sizes


def replaced(source: Any, file: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """Replace the dataset `source` in `file`, a copy of its own, and return the empty new one."""
    h5py, old = optional("h5py", "hdf5"), file[source.name]
    hard = [name for name, link in links_of(file).items() if isinstance(link, h5py.HardLink)]
    names = [name for name in hard if file[name] == old]
    scales = [list(dim.values()) for dim in old.dims]
    for dim, attached in zip(old.dims, scales, strict=True):
        for scale in attached:
            dim.detach_scale(scale)
    holders = [file, *(file[name] for name in hard if name not in names)]
    pointers = [found for holder in holders for found in _pointers(holder, old)]
    # The old one goes first, so that the new one can take its space.
    for name in names:
        if name in file:
            del file[name]
    old.id.close()
    fill = dtype.type(source.fillvalue)
    new = file.create_dataset(names[0], shape, dtype, fillvalue=fill, **storage_like(source, shape))
    for name in names[1:]:
        if name not in file:
            file[name] = new
    copy_attributes(source, new)
    for key in NO_DATA:
        if key in new.attrs and dtype != source.dtype:  # netCDF needs them in the array's type.
            new.attrs[key] = np.asarray(new.attrs[key]).astype(dtype)
    for dim, attached in zip(new.dims, scales, strict=False):
        for scale in attached:
            dim.attach_scale(scale)
    for holder, attribute, values, places in pointers:
        for field, place, region in places:
            (values[field] if field else values)[place] = _reference(new, region)
        if attribute is None:
            holder[...] = values
        else:
            holder.attrs.modify(attribute, values)
    return new


def _region(reference: Any, holder: Any) -> Any:
    h5py = optional("h5py", "hdf5")
    is_region = isinstance(reference, h5py.RegionReference)
    return h5py.h5r.get_region(reference, holder.id) if is_region else None


def _reference(dataset: Any, region: Any) -> Any:
    if region is None:
        return dataset.ref
    if region.shape != dataset.shape:
        raise FileError(
            f"the file refers to a region of {dataset.name}, which cannot follow a change of "
            "shape: write another format, such as .ome.tif"
        )
    h5r = optional("h5py", "hdf5").h5r
    return h5r.create(dataset.id, b".", h5r.DATASET_REGION, region)


def _pointers(holder: Any, dataset: Any) -> list[tuple[Any, str | None, Any, list[Any]]]:
    """Return an object's attributes, and its values, that hold references to a dataset."""
    h5py, found = optional("h5py", "hdf5"), []
    types = {key: holder.attrs.get_id(key).dtype for key in holder.attrs}
    types |= {None: holder.dtype} if isinstance(holder, h5py.Dataset) else {}
    for key, dtype in types.items():
        parts = {name: dtype[name] for name in dtype.names} if dtype.names else {"": dtype}
        fields = [name for name, kind in parts.items() if h5py.check_ref_dtype(kind)]
        if not fields:
            continue
        values = np.array(holder[()] if key is None else holder.attrs[key], dtype)
        places = [
            (field, place, _region(reference, holder))
            for field in fields
            for place, reference in np.ndenumerate(values[field] if field else values)
            if reference and holder.file[reference] == dataset
        ]
        found += [(holder, key, values, places)] * bool(places)
    return found
