"""Telling a last number that was cut off from a whole one, in a file whose last line merely has no end."""

import re

_NUMBER = re.compile(r"[-+]?\d+(?:\.(\d*))?(?:[eE][-+]?(\d+))?")
_FEWEST_DIGITS, _FEWEST_ALIKE = 6, 5


def seems_cut(cells: list[str], width: int) -> bool:
    """Whether the last of `cells`, the text of a table's last rows, is shorter than the others say it should be."""
    parsed = [_NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells]
    if len(parsed) < 2 or (last := parsed[-1]) is None:
        return False
    # A run's previous record is above it or to its left.
    neighbours = [each for back in (1, width) if back < len(parsed) and (each := parsed[-1 - back])]
    if any(each[0] == last[0] for each in neighbours):
        return False
    others = [each for each in parsed[:-1] if each]
    return _breaks_the_format(last, others) or any(_is_start_of(last, each) for each in neighbours)


def _digits(number: re.Match[str]) -> tuple[int, int]:
    """How many are after the point, and in the exponent."""
    return len(number[1] or ""), len(number[2] or "")


def _breaks_the_format(last: re.Match[str], others: list[re.Match[str]]) -> bool:
    """Whether all the others have one fixed format, such as %.6f or %e, and `last` falls short of it."""
    formats = set(map(_digits, others))
    is_fixed = len(others) >= _FEWEST_ALIKE and len(formats) == 1 and _digits(others[0])[0] > 1
    keeps_zeros = any((each[1] or "").endswith("0") for each in others)
    return is_fixed and keeps_zeros and _digits(last) < formats.pop()


def _is_start_of(last: re.Match[str], previous: re.Match[str]) -> bool:
    """Whether `last` is the previous record without its end, or has risen above it for want of an exponent."""
    value, before = float(last[0]), float(previous[0])
    if value in (0, before):
        return False
    if previous[0].startswith(last[0]) and sum(map(str.isdigit, previous[0])) >= _FEWEST_DIGITS:
        return True
    is_tiny = previous[2] is not None and 0 < before < 1e-4
    return is_tiny and last[1] is not None and _digits(last)[1] < _digits(previous)[1] and value > before
