"""True values and spacing between every pair of formats, with other programs at both ends."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import tifffile

from tests.io.second_readers import EXACT, itk, values

fitsio, h5py, mrcfile, nibabel, pydicom, zarr = map(
    pytest.importorskip, ("fitsio", "h5py", "mrcfile", "nibabel", "pydicom", "zarr")
)

MICROMETRES = {"nm": 1e-3, "um": 1, "µm": 1, "mm": 1e3, "nanometer": 1e-3, "micrometer": 1}
SECONDS = {"ms": 1e-3, "s": 1, "second": 1}


class Stack(NamedTuple):
    """Frames along Z or T. Steps are in micrometres or seconds, and the frames' may be None."""

    stored: np.ndarray
    scale: float
    offset: float
    axis: str
    step: float | None
    down: float
    across: float


def imagej(s):
    entries = {"axes": s.axis + "YX", "unit": "nm", "cf": 0, "c0": s.offset, "c1": s.scale}
    entries |= {"vunit": "counts", "tunit": "ms"}
    if s.step:
        entries["spacing" if s.axis == "Z" else "finterval"] = s.step * 1e3
    resolution = (1e-3 / s.across, 1e-3 / s.down)
    tifffile.imwrite("in.tif", s.stored, imagej=True, resolution=resolution, metadata=entries)
    return "in.tif", s


def ome_tiff(s):
    fields = {"PhysicalSizeY": s.down / 1e3, "PhysicalSizeX": s.across / 1e3}
    if s.step and s.axis == "Z":
        fields["PhysicalSizeZ"] = s.step / 1e3
    fields |= {f"{key}Unit": "mm" for key in fields}
    if s.step and s.axis == "T":
        fields |= {"TimeIncrement": s.step * 1e3, "TimeIncrementUnit": "ms"}
    tifffile.imwrite("in.ome.tif", s.stored, metadata=fields | {"axes": s.axis + "YX"})
    return "in.ome.tif", s._replace(scale=1, offset=0)


def nifti(s):
    array = s.stored.T if s.axis == "Z" else s.stored.T[:, :, None]
    image = nibabel.Nifti1Image(array, None)
    steps = [s.step] if s.axis == "Z" else [1, (s.step or 0) * 1e3]
    image.header.set_zooms([s.across, s.down, *steps])
    image.header.set_xyzt_units("micron", "msec")
    image.header.set_slope_inter(s.scale, s.offset)
    nibabel.save(image, "in.nii")
    return "in.nii", s


def dicom(s):
    Path("in").mkdir()
    for index, plane in enumerate(s.stored):
        one = pydicom.Dataset()
        one.SOPClassUID, one.SeriesInstanceUID = pydicom.uid.MRImageStorage, "1.2"
        one.InstanceNumber, one.ImageOrientationPatient = index, [1, 0, 0, 0, 1, 0]
        one.ImagePositionPatient = [0, 0, f"{index * s.step / 1e3:.9g}" if s.axis == "Z" else 0]
        one.PixelSpacing = [f"{step / 1e3:.9g}" for step in (s.down, s.across)]
        one.RescaleSlope, one.RescaleIntercept = s.scale, s.offset
        if s.step and s.axis == "T":
            one.RepetitionTime, one.ScanningSequence = f"{s.step * 1e3:.9g}", "EP"
        one.set_pixel_data(plane, "MONOCHROME1" if s.axis == "Z" else "MONOCHROME2", 12)
        one.save_as(f"in/{index}", enforce_file_format=True)
    return "in", s


def mrc(s):
    with mrcfile.new("in.mrc", s.stored) as file:
        file.voxel_size = (s.across * 1e4, s.down * 1e4, (s.step or 0) * 1e4)
    return "in.mrc", s._replace(scale=1, offset=0)


def fits(s):
    header = {"CDELT1": s.across / 1e3, "CDELT2": s.down / 1e3, "CUNIT1": "mm", "CUNIT2": "mm"}
    header["CTYPE3"] = "TIME" if s.axis == "T" else "Z"
    if s.step:
        header |= {"CDELT3": s.step, "CUNIT3": "s" if s.axis == "T" else "um"}
    with fitsio.FITS("in.fits", "rw") as file:
        file.write(s.stored.astype(np.int16), header=header)
        file[0].write_keys({"BSCALE": s.scale, "BZERO": s.offset})
    return "in.fits", s


def ome_zarr(s):
    first = {"name": s.axis.lower(), "type": "time" if s.axis == "T" else "space"}
    first |= {"unit": "millisecond" if s.axis == "T" else "nanometer"} if s.step else {}
    axes = [first, *({"name": name, "type": "space", "unit": "nanometer"} for name in "yx")]
    scale = {"type": "scale", "scale": [(s.step or 1e-3) * 1e3, s.down * 1e3, s.across * 1e3]}
    entry = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    attributes = {"multiscales": [entry | {"version": "0.4"}]}
    group = zarr.create_group("in.zarr", zarr_format=2, attributes=attributes)
    group.create_array("0", data=s.stored)
    return "in.zarr", s._replace(scale=1, offset=0)


def hdf5(s):
    with h5py.File("in.h5", "w") as file:
        data = file.create_dataset("data", data=s.stored)
        steps = zip(data.dims, s.axis.lower() + "yx", (s.step, s.down, s.across), strict=True)
        for length, (dim, name, step) in zip(data.shape, steps, strict=True):
            dim.label = name
            if step:
                scale = file.create_dataset(name, data=np.arange(length) * step * 1e3)
                scale.attrs["units"] = "ms" if name == "t" else "nm"
                scale.make_scale(name)
                dim.attach_scale(scale)
    return "in.h5", s._replace(scale=1, offset=0)


def from_tiff(name, axis):
    with tifffile.TiffFile(name) as file:
        array, entries = file.asarray(), file.imagej_metadata
        if entries:
            across, down = (MICROMETRES[entries["unit"]] / n for n in file.pages[0].resolution)
            step = entries.get("spacing" if axis == "Z" else "finterval")
            true = entries.get("c0", 0) + entries.get("c1", 1) * array.astype(float)
            return true, step and step / 1e3, down, across
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    keys = ("TimeIncrement" if axis == "T" else "PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX")
    units = MICROMETRES | SECONDS
    return array, *(pixels.get(key) and pixels[key] * units[pixels[f"{key}Unit"]] for key in keys)


def from_nifti(name, axis):
    image = nibabel.load(name)
    (length, time), steps = image.header.get_xyzt_units(), image.header["pixdim"][1:5].tolist()
    unit = {"mm": 1e3, "micron": 1}[length]
    step = steps[2] * unit if axis == "Z" else steps[3] * {"sec": 1, "msec": 1e-3}[time]
    return image.get_fdata().T.squeeze(), step, steps[1] * unit, steps[0] * unit


def from_dicom(name, axis):
    if Path(name).is_dir():
        files = [pydicom.dcmread(path) for path in sorted(Path(name).iterdir())]
        step = itk(name).GetSpacing()[2] * 1e3 if axis == "Z" else None
        step = step or files[0].get("RepetitionTime", 0) / 1e3
    else:
        files = [pydicom.dcmread(name)]
        step = files[0].get("SpacingBetweenSlices", 0) * 1e3 + files[0].get("FrameTime", 0) / 1e3
    true = [pydicom.pixels.apply_modality_lut(one.pixel_array, one) for one in files]
    return np.squeeze(true), step, *(1e3 * step for step in files[0].PixelSpacing)


def from_mrc(name, _):
    with mrcfile.open(name) as file:
        across, down, step = np.array(file.voxel_size.item()) / 1e4
        return values(name), step if file.header.ispg else None, down, across


def from_fits(name, _):
    array, header = fitsio.read(name, header=True)
    units = MICROMETRES | SECONDS
    return array, *(header.get(f"CDELT{n}", 0) * units[header.get(f"CUNIT{n}", "s")] for n in "321")


def from_zarr(name, _):
    group = zarr.open_group(name)
    entry = group.attrs.get("ome", group.attrs)["multiscales"][0]
    scale = entry["datasets"][0]["coordinateTransformations"][0]["scale"]
    units = MICROMETRES | SECONDS | {"millisecond": 1e-3, None: 0}
    steps = [
        step * units[axis.get("unit")] for step, axis in zip(scale, entry["axes"], strict=True)
    ]
    return group["0"][...], *steps


def from_hdf5(name, _):
    with h5py.File(name) as file:
        names, units = [], MICROMETRES | SECONDS
        file.visit(names.append)
        (data,) = (file[name] for name in names if getattr(file[name], "ndim", 0) == 3)
        scales = [dim[0] if len(dim) else None for dim in data.dims]
        return data[...], *(s and (s[1] - s[0]) * units[s.attrs["units"]] for s in scales)


READERS = {".tif": from_tiff, ".ome.tif": from_tiff, ".nii": from_nifti, ".dcm": from_dicom}
READERS |= {".mrc": from_mrc, ".fits": from_fits, ".ome.zarr": from_zarr, ".h5": from_hdf5}
WRITERS = (imagej, ome_tiff, nifti, dicom, mrc, fits, ome_zarr, hdf5)
CASES = [
    (write, axis, known)
    for write in WRITERS
    for axis in "ZT"
    for known in (True, False)
    # MRC has no time, and the other three always state the step between slices.
    if (write, axis) != (mrc, "T") and (known or axis == "T" or write not in (imagej, nifti, dicom))
]


@pytest.mark.parametrize(("write", "axis", "known"), CASES)
def test_every_pair_of_formats_keeps_true_values_and_spacing(cli, write, axis, known):
    rng = np.random.default_rng(CASES.index((write, axis, known)))
    step, down, across = (float(f"{x:.3g}") for x in 10 ** rng.uniform(0.3, 3, 3))
    stored = rng.integers(0, 4096, (5, 6, 7), np.uint16)
    scale, offset = float(rng.choice([-2, 0.125, 3.5])), float(rng.integers(-2000, 2000))
    source, stack = write(Stack(stored, scale, offset, axis, step if known else None, down, across))
    true = stored.astype(float) * stack.scale + stack.offset
    for suffix, read in READERS.items():
        name = "out" if (write, suffix) == (dicom, ".dcm") else f"out{suffix}"
        status, _, notes = cli("denoise", source, "-o", name, *EXACT, "--ndim", 2)
        assert status == 0, notes
        array, found, *plane = read(name, axis)
        rounding = np.ptp(true) / 2**16 if "becomes 16 bits" in notes else 0
        np.testing.assert_allclose(array, true, rtol=1e-6, atol=rounding, err_msg=name)
        assert plane == pytest.approx([down, across], rel=1e-5), name
        if (axis, suffix) == ("T", ".mrc"):
            assert ("the time step" in notes, found) == (known, None)
        elif known:
            assert found == pytest.approx(step, rel=1e-5), name
        else:
            assert not found or "Z step, which is assumed" in notes, name


@pytest.mark.parametrize(("unit", "micrometres"), [("micron", 1), ("nm", 1e-3), ("pixel", None)])
def test_imagej_leaves_out_a_step_of_one(cli, unit, micrometres):
    stack, entries = np.ones((5, 6, 7), np.uint8), {"axes": "ZYX", "unit": unit}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(5, 5), metadata=entries)
    assert "assumed" not in cli("denoise", "in.tif", "-o", "out.nii", *EXACT)[2]
    if micrometres:
        assert from_nifti("out.nii", "Z")[1] == pytest.approx(micrometres)
    else:
        assert nibabel.load("out.nii").header.get_xyzt_units()[0] == "unknown"


RAW = np.arange(30, 72, dtype=np.uint8).reshape(6, 7)
X = RAW.astype(float)


@pytest.mark.parametrize(
    ("entries", "true"),
    [
        ({"cf": 0, "c0": -50, "c1": 1}, X - 50),
        ({"cf": 0, "c0": -50, "c1": 1, "zeroclip": "true"}, (X - 50).clip(0)),
        ({"cf": 1, "c0": 1, "c1": 2, "c2": 0.5}, 1 + 2 * X + X**2 / 2),
        ({"cf": 4, "c0": 2, "c1": 0.01}, 2 * np.exp(X / 100)),
        ({"cf": 7, "c0": 1, "c1": 2, "c2": 50, "c3": 9}, 9 - 8 * 2500 / (2500 + X**2)),
        ({"cf": 21}, -np.log10(1 - X / 255)),
        ({"cf": 20}, X),
    ],
)
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_imagej_values_go_through_their_function(cli, entries, true, photometric):
    lines = "".join(f"{key}={value}\n" for key, value in entries.items())
    description = f"ImageJ=1.54f\n{lines}vunit=OD\n"
    tifffile.imwrite("in.tif", RAW, description=description, photometric=photometric, metadata=None)
    for name, *more in (["a.npy"], ["b.ome.tif"], ["c.tif", "--dtype", "float32"], ["d.tif"]):
        assert cli("denoise", "in.tif", "-o", name, *EXACT, *more)[0] == 0
    for found in (np.load("a.npy"), tifffile.imread("b.ome.tif"), tifffile.imread("c.tif")):
        np.testing.assert_allclose(found, true, rtol=1e-6)
    with tifffile.TiffFile("d.tif") as file:
        assert (file.pages[0].description, file.asarray().tolist()) == (
            description.strip(),
            RAW.tolist(),
        )
    notes = cli("denoise", "in.tif", "-o", "e.png", *EXACT)[2]
    assert ("the calibration of values" in notes) == (entries["cf"] != 20)


@pytest.mark.parametrize(("steps", "is_assumed"), [((1, 1, 1), False), ((2, 2, 3), True)])
def test_nifti_steps_without_a_unit(cli, steps, is_assumed):
    image = nibabel.Nifti1Image(np.ones((7, 6, 5), np.int16), np.diag([*steps, 1]))
    nibabel.save(image, "in.nii")
    notes = cli("denoise", "in.nii", "-o", "out.ome.tif", *EXACT)[2]
    assert ("assumed to be the millimetre" in notes) == is_assumed
    assert from_tiff("out.ome.tif", "Z")[1] == (3000 if is_assumed else None)
