"""Small RAW files in every version, and the balance of a solved one."""

import numpy as np

from opf_ray import load_grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.readers.raw.case import as_case
from opf_ray.readers.raw.records import parse_raw
from opf_ray.readers.reading import Reading

ORDER = {
    29: "bus load gen line xfmr area dc vsc svd table mtdc group zone transfer owner facts",
    31: "bus load shunt gen line xfmr area dc vsc table mtdc group zone transfer owner facts svd",
    34: "system bus load shunt gen line breaker xfmr area dc vsc table mtdc group zone transfer "
    "owner facts svd gne motor",
}


class RawFile:
    """A triangle with two machines, and a load behind a transformer. Methods add records."""

    def __init__(self, version=33, head="0, 0", transformer=True):
        self.version, self.head = version, head
        layout = ORDER[max(first for first in ORDER if first <= version)]
        self.sections = {name: [] for name in (layout + " gne motor" * (version == 33)).split()}
        for number, kind in ((1, 3), (2, 2), (3, 1), (4, 1)):
            self.bus(number, kind)
        self.load(3, 52, 14).load(4, 31, 9).machine(1, 170).machine(2, 40, q=18)
        self.line(1, 2, 0.03, 0.1).line(1, 3, 0.05, 0.16).line(2, 3, 0.04, 0.12)
        if transformer:
            self.transformer((3, 4), [(0.02, 0.15)], [0.97, 1])

    def add(self, section, *cells):
        self.sections[section].append(", ".join(map(str, cells)))
        return self

    def bus(self, number, kind=1, band=(1.1, 0.9), kv=110):
        if self.version <= 30:
            return self.add("bus", number, f"'B{number}'", kv, kind, 0, 0, 1, 1, 1.0, 0.0, 1)
        limits = (*band, 1.15, 0.85) * (self.version >= 33)
        return self.add("bus", number, f"'B{number}'", kv, kind, 1, 1, 1, 1.0, 0.0, *limits)

    def load(self, bus, p, q, current=(0, 0), admittance=(0, 0), on=1, more=()):
        return self.add("load", bus, "'1'", on, 1, 1, p, q, *current, *admittance, 1, *more)

    def machine(self, bus, most, least=0, q=80, wind=(), regulated=0, name="1"):
        is_35 = self.version == 35
        start = (
            bus,
            f"'{name}'",
            most / 2,
            0,
            q,
            -q,
            1,
            regulated,
            *[0] * is_35,
            100,
            0,
            1,
            0,
            0,
            1,
            1,
            100,
        )
        return self.add("gen", *start, most, least, *[0] * is_35, *[1, 1] * 4, *wind)

    def _rates(self, rate):
        return rate, 1.2 * rate, 1.4 * rate, *[0] * 9 * (self.version >= 34)

    def line(self, a, b, r, x, rate=0, circuit="1"):
        name = ["'L'"] * (self.version >= 34)
        return self.add(
            "line",
            a,
            b,
            f"'{circuit}'",
            r,
            x,
            0.02 * bool(r),
            *name,
            *self._rates(rate),
            0,
            0,
            0,
            0,
            1,
        )

    def transformer(
        self,
        buses,
        pairs,
        ratios,
        codes=(1, 1, 1),
        mag=(0, 0),
        on=1,
        table=0,
        angle=0,
        nominal=0,
        base=100,
        rate=0,
    ):
        self.add("xfmr", *(*buses, 0)[:3], "'T'", *codes, *mag, 2, "'Main'", on)
        self.add("xfmr", *(cell for pair in pairs for cell in (*pair, base)))
        for k, ratio in enumerate(ratios):
            control = 0, 77, *[0] * (self.version == 35), 1.1, 0.9, 1.1, 0.9, 33, table * (k == 0)
            self.add(
                "xfmr",
                ratio,
                nominal,
                *([angle * (k == 0), *self._rates(rate), *control] * (k < len(pairs))),
            )
        return self

    def switched_shunt(self, bus, size):
        middle = {29: [1, 1.1, 0.9, 77], 30: [1, 1.1, 0.9, 77, 100], 31: [1, 1.1, 0.9, 77, 100]}
        middle[35] = ["'1'", 1, 0, 1, 1.1, 0.9, 77, 0, 100]
        return self.add(
            "svd", bus, *middle.get(self.version, [1, 0, 1, 1.1, 0.9, 77, 100]), "''", size, 2, 9
        )

    def text(self, end="0 / a section ends"):
        lines = (line for records in self.sections.values() for line in (*records, end))
        return "\n".join([f"0, 100, {self.version}, {self.head}", "Title", "", *lines, "Q", ""])

    def read(self, folder, text=None, **options):
        (folder / "grid.raw").write_text(text or self.text())
        return load_grid(folder / "grid.raw", **options)


def imbalance_over_digits(path):
    """At the state in the file: each bus's imbalance, over what half a last digit could cause."""
    grid, (case, _) = load_grid(path), as_case(parse_raw(path.read_text("latin1")), Reading())
    first_star = len(case["bus_name"])
    row = {
        f"bus_{n:.0f}" if k < first_star else f"aux_{k - first_star}": k
        for k, n in enumerate(case["bus"][:, 0])
    }
    vm, va = case["bus"][[row[name] for name in grid.names.buses], 7:9].T
    voltage, admittance = vm * np.exp(1j * np.radians(va)), bus_admittance(grid)
    demand = grid.demand(grid.nominal[None])[0] * grid.dependence.factor(vm)
    lack = voltage * (admittance @ voltage).conj() + [1, 1j] @ demand.reshape(2, -1)
    for name, bus in zip(grid.names.generators, grid.generators.bus, strict=True):
        if name.startswith("gen"):
            lack[bus] -= case["gen"][int(name[4:]) - 1, 1:3] @ [1, 1j] / grid.base_mva
    return grid, lack, 1e-5 * abs(admittance).sum(1) + 0.01 / grid.base_mva
