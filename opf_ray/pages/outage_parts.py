"""A study's tables of outages."""

from collections import Counter
from collections.abc import Iterator

from opf_ray.pages.layout import Part, amount, share
from opf_ray.pages.tally import Tally


def outage_parts(tally: Tally, titles: dict[str, str]) -> Iterator[Part]:
    def part(title: str, header: list[str], rows: list[list[str]], *notes: str) -> Iterator[Part]:
        named = [
            [name, " + ".join(filter(None, map(titles.get, name.split("+")))), *rest]
            for name, *rest in rows
        ]
        if rows:
            yield Part(title, list(notes), table=[["Outage", "Name", *header], *named])

    def counted(counts: Counter[str]) -> list[list[str]]:
        return [
            [name, share(count, tally.counts["screened"])] for name, count in counts.most_common()
        ]

    if tally.counts["secured"]:
        yield from part(
            "Outages that bind",
            ["Rows"],
            counted(tally.binding_outages),
            "Security costs what it does because of these.",
        )
        yield from part("Outages that no dispatch survives", ["Rows"], counted(tally.unsurvivable))
        yield from part(
            "Outages given up",
            ["Rows"],
            counted(tally.in_conflict),
            "They were not survived together with the others.",
        )
        yield from part(
            "Outages without a verdict",
            ["Rows"],
            counted(tally.not_converged),
            "The solver did not converge, so they may be survivable.",
        )
    else:
        yield from part(
            "Outages that break a limit",
            ["Rows"],
            counted(tally.insecure),
            "With the dispatch held.",
        )
    yield from part("Outages left out", ["Rows"], counted(tally.splitting), "They split the grid.")
    yield from part("Outages not modelled", ["Rows"], counted(tally.not_modelled))
    losing = [[name, f"{lost:,.6g}"] for name, lost in Counter(tally.lost_load).most_common()]
    yield from part("Outages that cut off load", ["Most MW lost"], losing)
    failing = [
        [name, share(count, total), tally.outage_reasons[name]]
        for name, count, total in tally.unsolvable_outages()
    ]
    yield from part(
        "Outages without a solution",
        ["Scenarios", "Main reason, in the first"],
        failing,
        "With free redispatch, where the intact grid has a solution.",
    )
    costly = [[name, amount(mean), amount(most)] for name, mean, most in tally.costly_outages()]
    yield from part(
        "Outages that cost most",
        ["Mean rise in cost an hour", "Largest"],
        costly,
        "With free redispatch.",
    )
