import json

import numpy as np
import pytest
import tifffile

from torchpatch.io import FileError
from torchpatch.io.matrix import parse_matrix, read_matrix

MATRIX = [[1, 2, 3], [4, 5, 6]]
VOLUME = np.arange(1, 28, dtype=np.float32).reshape(3, 3, 3)


@pytest.mark.parametrize(
    "text",
    [
        "[[1, 2, 3], [4, 5, 6]]",
        "[[1,2,3],[4,5,6],]",
        "[1,2,3;4,5,6]",
        "1,2,3;4,5,6",
        "1 2 3; 4 5 6;",
        "[1, 2, 3], [4, 5, 6]",
        "[1 2 3]\n[4 5 6]",
        "[[1 2 3];[4 5 6]]",
        "% from MATLAB\nk = [1 2 3;\n     4 5 6];",
        "[1 2 3\n 4 5 6]",
        "```json\n// exported\n[[1, 2, 3], [4, 5, 6]]\n```",
        "[[1. 2.\n  3.]\n [4. 5.\n  6.]]",
        "kernel = np.array([[1, 2, 3], [4, 5, 6]], dtype=np.float32)",
        "np.array([[2, 4, 6], [8, 10, 12]], np.float32) / 2",
        "tensor([[1., 2., 3.],\n        [4., 5., 6.]], dtype=torch.float64)",
        "np.matrix('1 2 3; 4 5 6')",
        "((1, 2, 3), (4, 5, 6))",
        "{{1, 2, 3}, {4, 5, 6}};",
        "2/2 4/2 6/2\n4 5 6",
        json.dumps(MATRIX, indent=2),
        json.dumps({"kernel": MATRIX}, indent=2),
    ],
)
def test_a_matrix_as_people_type_it(text):
    assert parse_matrix(text).tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("[1, 2, 1]", [[1, 2, 1]]),
        ("1;2;1", [[1, 2, 1]]),
        ("0,25;0,5;0,25", [[0.25, 0.5, 0.25]]),
        (json.dumps([1, 2, 1], indent=2), [[1, 2, 1]]),
        ("[1;2;1]", [[1], [2], [1]]),
        ("[[1], [2], [1]]", [[1], [2], [1]]),
        ("[1,2;3,4]", [[1, 2], [3, 4]]),
        ("[1,5 2,5; 3,5 4,5]", [[1.5, 2.5], [3.5, 4.5]]),
        *[(form, VOLUME.tolist()) for form in (str(VOLUME), repr(VOLUME), str(VOLUME.tolist()))],
    ],
)
def test_rows_columns_and_volumes(text, right):
    assert parse_matrix(text).tolist() == right


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2;3,4", "'1,2' may be two numbers, or one with a decimal comma"),
        ("0,25\n0,5\n0,25", "'0,25' may be two numbers"),
        ("[[1;2],[3;4]]", "may end a row or a number"),
        ("[[1, 2],\n [3]]", "line 2, a list has 1 numbers, the first 2"),
        ("[[1, 2], 3]", "'3' is outside the brackets"),
        ("[[1, 2], [3, 4]", "never closed"),
        ("[1, 2]]", "a bracket too many"),
        ("[[1, 2], []]", "hold no numbers"),
        ("np.ones((3, 3))", "np.ones.* is not worked out"),
        ("np.array([[1, 2]]).T", "'.T' is outside"),
        ("[1, 2] / 0", "is not a number"),
        (str(np.ones((40, 40))), "printed with gaps"),
    ],
)
def test_unclear_text_is_explained(text, message):
    with pytest.raises(FileError, match=message):
        parse_matrix(text)


def test_a_small_volume_is_not_taken_for_colours(tmp_path):
    np.save(tmp_path / "k.npy", VOLUME)
    tifffile.imwrite(tmp_path / "k.tif", VOLUME, photometric="rgb", planarconfig="separate")
    for name in ("k.npy", "k.tif"):
        assert read_matrix(tmp_path / name, ndim=3).tolist() == VOLUME.tolist()
        assert read_matrix(tmp_path / name).shape == (3, 3)
