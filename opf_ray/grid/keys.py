"""An element by its buses and its circuit or id, as PSS/E and PowerWorld know it."""

import re
from collections.abc import Iterable

# `1`, `@1`, `*1` and `&1` are a line, a breaker, a switch and a multi-section line.
MARKS = {"@": "at", "*": "star", "&": "and"}
SWITCHED = "switched"  # in place of the id of a switched shunt


def circuit_key(circuit: str) -> str:
    """Of letters and digits only, and another for each circuit."""
    text = "".join(circuit.lower().split())
    return re.sub(r"[^a-z0-9]", lambda mark: MARKS.get(mark[0], f"x{ord(mark[0]):x}"), text)


def key_of(element: str, buses: Iterable[float], circuit: str) -> str:
    """An entry of `Names.keys`."""
    numbers = "_".join(f"{abs(bus):.0f}" for bus in buses if bus)
    return f"{element}={numbers}_{circuit_key(circuit)}"


def with_marks_spelled(text: str) -> str:
    """`branch_1_3_at1` for `branch_1_3_@1`, whose mark would be lost among the separators."""
    return re.sub(r"(?<=\d[_ ])[@*&](?=[^\W_])", lambda mark: MARKS[mark[0]], text)
