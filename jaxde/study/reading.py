"""The numbers in a result file, however it was saved."""

import io
import math
import re

import numpy as np
from scipy.io import loadmat, whosmat

from jaxde.core.files import decoded
from jaxde.study.files import MOST_BYTES, File
from jaxde.study.numbers import Numbers
from jaxde.study.text import read_text

# From version 5 on, a header of text. Version 4 begins with a small code for the type, in either byte order.
_MATLAB = re.compile(rb"MATLAB.{0,16}MAT-file|[\0-\x33]\0\0\0.\0\0\0.\0\0\0\0|\0{4}|\0\0[\3\4]", re.DOTALL)
_NUMERIC = re.compile(r"double|single|u?int\d+")


def read_numbers(file: File) -> Numbers:
    raw = file.read()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{file} is a workbook: save it as CSV or as text")
    return _read_matlab(file, raw) if _MATLAB.match(raw) else read_text(file, decoded(raw))


def _read_matlab(file: File, raw: bytes) -> Numbers:
    try:
        listed = whosmat(io.BytesIO(raw))
        sizes = {name: math.prod(shape) for name, shape, kind in listed if _NUMERIC.fullmatch(kind) and len(shape) == 2}
        if 8 * sum(sizes.values()) > max(MOST_BYTES, 8 * len(raw)):
            raise ValueError(f"it would unpack to over {MOST_BYTES >> 20} MB")
        found = loadmat(io.BytesIO(raw), variable_names=[name for name, size in sizes.items() if size > 1])
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise ValueError(f"{file} cannot be read ({error}): save it again with MATLAB's -v6 or -ascii") from None
    tables = {name: each for name, each in found.items() if name in sizes and each.dtype.kind in "fiu"}
    if len(tables) != 1:
        raise ValueError(f"{file} holds {len(tables)} matrices ({', '.join(tables)}): save only the records")
    return Numbers(file, np.asarray(next(iter(tables.values())), float))
