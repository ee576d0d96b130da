"""What a compiled GPU program launches, from its text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(")
_OPERATION = re.compile(r"= (?:\(.*?\)|\S+) ([\w-]+)\(")
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "async-done")
_CALLEES = {
    "while": r"body=(%[\w.-]+)",
    "call": r"to_apply=(%[\w.-]+)",
    "conditional": r"(?:branch_computations=\{[^}]*|true_computation=\S+ false_computation=\S+)",
}


class Block(NamedTuple):
    """The program, a loop's body or a branch."""

    passes: int | None
    """None if the device has to wait for the host to find out."""
    kernels: list[tuple[str, float]]
    """Each one's line, and the compiler's model of its µs: 0 for sorts and library calls."""
    inner: list["Block"]
    own_waits: int

    @property
    def size(self) -> int:
        return len(self.kernels) + sum(block.size for block in self.inner)

    def certain(self) -> Iterator["Block"]:
        """The passes that one pass always makes, itself included."""
        yield self
        for block in self.inner:
            yield from [*block.certain()] * (block.passes or 0)

    def heaviest_fixed_loop(self) -> "Block":
        heaviest = max(self.inner, key=lambda block: block.size)
        return heaviest if (heaviest.passes or 0) > 1 else heaviest.heaviest_fixed_loop()


def read(text: str) -> Block:
    lines: dict[str, list[str]] = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            current = lines["ENTRY" if header[1] else header[2]] = []
        elif lines and line.startswith(" "):
            current.append(line)

    def block(name: str, passes: int | None) -> Block:
        kernels, inner, waits = [], [], 0
        for line in lines[name]:
            operation = _OPERATION.search(line)[1]
            if operation in _CALLEES:
                known = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                count = int(known[1]) if known else 1 if operation == "call" else None
                callees = re.findall(r"%([\w.-]+)", re.search(_CALLEES[operation], line)[0])
                inner += [block(callee, count) for callee in callees]
                waits += count is None
            elif operation not in _NO_KERNEL:
                times = re.findall(r'exec_time_us":([^,}]+)', line)
                kernels.append((line, max(map(float, times), default=0.0)))
        return Block(passes, kernels, inner, waits)

    return block("ENTRY", 1)
