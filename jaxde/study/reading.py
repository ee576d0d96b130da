"""The numbers in a result file, however it was saved."""

from jaxde.study.files import File
from jaxde.study.matlab import read_matlab
from jaxde.study.numbers import Numbers
from jaxde.study.text import read_text


def read_numbers(file: File) -> Numbers:
    with file.open() as stream:
        start = stream.read(30)
    if start.startswith(b"MATLAB") and b"MAT-file" in start:
        return read_matlab(file)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{file} is a workbook: save it as CSV or as text")
    return read_text(file)
