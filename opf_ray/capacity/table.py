"""The table that `capacity` writes."""

from collections.abc import Sequence

import pyarrow as pa

from opf_ray.capacity.base import Base
from opf_ray.capacity.question import TRANSFER, Question
from opf_ray.capacity.search import Capacity
from opf_ray.tables.elements import names_for_people


def capacity_table(base: Base, question: Question, found: Sequence[Capacity]) -> pa.Table:
    titles, count = names_for_people(base.scenarios.grid), len(found)
    places = list(zip(*question.sites, strict=True))
    if question.kind == TRANSFER:
        before, after = {"from_area": places[0], "to_area": places[1]}, {}
    else:
        before = {"bus": [int(bus.removeprefix("bus_")) for bus in places[0]]}  # type: ignore[dict-item]
        after = {"name": [titles.get(bus, "") for bus in places[0]]}
    kinds = pa.float64(), pa.int64(), pa.string(), pa.string()
    columns = zip(Capacity._fields, zip(*found, strict=True), kinds, strict=True)
    answers = {name: pa.array(values, kind) for name, values, kind in columns}
    aside = {
        "rows_set_aside": [base.rows_set_aside] * count,
        "outages_set_aside": [len(base.outages_set_aside)] * count,
    }
    return pa.table(before | answers | after | aside)
