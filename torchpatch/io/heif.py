"""The container of AVIF and HEIC files: numbered items, with properties and references.

imagecodecs gives only pixels, and Pillow gives only 8 bits and rewrites EXIF text.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from torchpatch.io.picture import FileError

Box = tuple[bytes, bytes]  # Its kind and its body.

XMP_TYPE = b"application/rdf+xml"
_ESSENTIAL = (b"av1C", b"clap", b"irot", b"imir")
_AUXILIARY = {
    b"alpha": "",
    b"hevc:2015:auxid:1": "",
    b"depth": "depth map",
    b"hevc:2015:auxid:2": "depth map",
    b"gainmap": "HDR gain map",
    b"matte": "segmentation mattes",
}


@dataclass
class Item:
    """A picture, a tile or a block of metadata. `label` is its name and content type."""

    kind: bytes
    label: bytes = b"\0"
    data: bytes = b""
    properties: list[Box] = field(default_factory=list)
    references: dict[bytes, list[int]] = field(default_factory=dict)

    def get(self, kind: bytes, *starts: bytes) -> bytes:
        """Return the body of a property that begins with one of `starts`, or no bytes."""
        bodies = (body for found, body in self.properties if found == kind)
        return next((body for body in bodies if body.startswith(starts or b"")), b"")


class _Numbers:
    def __init__(self, body: bytes) -> None:
        self.body, self.at = body, 0

    def take(self, size: int) -> int:
        self.at += size
        if self.at > len(self.body):
            raise FileError("the file is damaged or truncated")
        return int.from_bytes(self.body[self.at - size : self.at])


def brands(start: bytes) -> set[bytes]:
    """Return the kinds of file that these first bytes claim."""
    end = min(int.from_bytes(start[:4]), len(start)) if start[4:8] == b"ftyp" else 0
    return {start[at : at + 4] for at in range(8, end, 4)}


def boxes(content: bytes) -> Iterator[Box]:
    """Yield the boxes that follow one another in `content`."""
    at = 0
    while at + 8 <= len(content):
        size, kind = struct.unpack_from(">I4s", content, at)
        head = 16 if size == 1 else 8
        size = int.from_bytes(content[at + 8 : at + 16]) if size == 1 else size or len(content)
        yield kind, content[at + head : at + size]
        at += max(size, head)


def parse(content: bytes) -> tuple[dict[int, Item], int]:
    """Return a file's items by number, and the number of the main one."""
    top = dict(boxes(content))
    if b"moov" in top:
        raise FileError("animations are not supported: save the frames as a multi-page TIFF")
    meta = dict(boxes(top.get(b"meta", b"")[4:]))
    if not {b"iinf", b"iloc", b"iprp", b"pitm"} <= set(meta):
        raise FileError("the file is damaged or truncated: it lists no picture")
    items = {}
    for _, body in boxes(meta[b"iinf"][8 if meta[b"iinf"][0] else 6 :]):
        end = 8 if body[0] > 2 else 6
        items[int.from_bytes(body[4:end])] = Item(body[end + 2 : end + 6], body[end + 6 :])
    _locate(items, meta[b"iloc"], content, meta.get(b"idat", b""))
    _describe(items, meta[b"iprp"])
    for kind, body in boxes(meta.get(b"iref", b"")[4:]):
        numbers, size = _Numbers(body), 4 if meta[b"iref"][0] else 2
        source = items.get(numbers.take(size), Item(b""))
        source.references[kind] = [numbers.take(size) for _ in range(numbers.take(2))]
    return items, int.from_bytes(meta[b"pitm"][4:])


def _locate(items: dict[int, Item], table: bytes, content: bytes, inline: bytes) -> None:
    take = _Numbers(table).take
    version, total = take(4) >> 24, 0
    (offset_size, length_size), (base_size, index_size) = divmod(take(1), 16), divmod(take(1), 16)
    id_size = 4 if version > 1 else 2
    for _ in range(take(id_size)):
        item = items.get(take(id_size), Item(b""))
        source = inline if version and take(2) & 15 == 1 else content
        take(2)
        base, pieces = take(base_size), []
        for _ in range(take(2)):
            take(index_size if version else 0)
            start, length = base + take(offset_size), take(length_size)
            total += length or len(source)
            if start + length > len(source) or total > 16 * len(content):  # Few items overlap.
                raise FileError("the file is damaged or truncated")
            pieces.append(source[start : start + length if length else None])
        item.data = b"".join(pieces)


def _describe(items: dict[int, Item], table: bytes) -> None:
    properties = list(boxes(dict(boxes(table))[b"ipco"]))
    for body in (body for kind, body in boxes(table) if kind == b"ipma"):
        take = _Numbers(body).take
        version, wide = take(1), take(3) & 1
        for _ in range(take(4)):
            item = items.get(take(4 if version else 2), Item(b""))
            indices = [take(2) & 0x7FFF if wide else take(1) & 0x7F for _ in range(take(1))]
            item.properties += [properties[index - 1] for index in indices if index]


def _box(kind: bytes, *bodies: bytes) -> bytes:
    return struct.pack(">I4s", 8 + sum(map(len, bodies)), kind) + b"".join(bodies)


def build(file_type: bytes, items: dict[int, Item], main: int) -> bytes:
    """Undo `parse`, for a few items. `file_type` is the body of the first box."""
    plain, count = bytes(4), len(items).to_bytes(2)  # Version 0, without flags.
    entries, references, links = [], [], []
    properties: list[bytes] = []
    for number, item in items.items():
        entries.append(_box(b"infe", struct.pack(">B3xH2x4s", 2, number, item.kind), item.label))
        for kind, others in item.references.items():
            numbers = (number, len(others), *others)
            references.append(_box(kind, *(value.to_bytes(2) for value in numbers)))
        indices = []
        for kind, body in item.properties:
            properties.append(_box(kind, body))
            indices.append(len(properties) | 128 * (kind in _ESSENTIAL))
        links += [struct.pack(">HB", number, len(indices)) + bytes(indices)] * bool(indices)

    def head(at: int) -> bytes:
        places = []
        for number, item in items.items():
            places.append(struct.pack(">HHHII", number, 0, 1, at, len(item.data)))
            at += len(item.data)
        associations = _box(b"ipma", plain, len(links).to_bytes(4), *links)
        return _box(b"ftyp", file_type) + _box(
            b"meta",
            plain,
            _box(b"hdlr", bytes(8), b"pict", bytes(13)),
            _box(b"pitm", plain, main.to_bytes(2)),
            _box(b"iloc", plain, b"\x44\0", count, *places),
            _box(b"iinf", plain, count, *entries),
            _box(b"iref", plain, *references) * bool(references),
            _box(b"iprp", _box(b"ipco", *properties), associations),
        )

    return head(len(head(0)) + 8) + _box(b"mdat", *(item.data for item in items.values()))


def beside_the_pixels(items: dict[int, Item]) -> tuple[str, ...]:
    """Name the items that are neither pictures, their alpha, EXIF nor XMP."""
    names = []
    for item in items.values():
        if role := item.get(b"auxC")[4:].split(b"\0")[0]:
            known = (name for word, name in _AUXILIARY.items() if word in role.lower())
            names.append(next(known, f"auxiliary picture {role.decode('ascii', 'replace')}"))
        elif b"thmb" in item.references:
            names.append("thumbnail")
        elif item.kind == b"tmap":
            names.append("HDR gain map")
        elif not item.get(b"ispe") and item.kind != b"Exif" and XMP_TYPE not in item.label:
            names.append("the maker's own metadata")
    return tuple(dict.fromkeys(filter(None, names)))


def colour_names(item: Item) -> tuple[str, ...]:
    """Name what a picture's properties say of its look, beyond a profile and plain sRGB."""
    names = ["HDR light levels"] * bool(item.get(b"clli") or item.get(b"mdcv"))
    names += ["pixel aspect ratio"] * (item.get(b"pasp")[:4] != item.get(b"pasp")[4:])
    if codes := item.get(b"colr", b"nclx"):
        primaries, transfer = struct.unpack_from(">HH", codes, 4)
        if primaries not in (1, 2) or transfer not in (2, 13):
            names.append("colour primaries and transfer curve, without which it looks different")
    return tuple(names)
