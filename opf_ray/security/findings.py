"""What a secure label keeps of its outages: a small table for each scenario.

A table's columns are KIND, OUTAGE, LIMIT and VALUE. Limits count as `Screened` counts them.
"""

from collections.abc import Iterable

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.security.rounds import Secured
from opf_ray.security.watchlist import CLOSE

KIND, OUTAGE, LIMIT, VALUE = range(4)
# Of an outage: how far its severity is above `CLOSE`, and why it is left insecure. Of a limit after
# an outage: its multiplier, and by how much it was tightened.
NEARNESS, ASIDE, MULTIPLIER, MARGIN = range(4)


def findings_of(found: Secured) -> Floats:
    nearness = found.screened.severity.clip(None, 0) - CLOSE
    nearness[[copy.outage for copy in found.outages.watched if copy.reserve_price]] = -CLOSE
    rows = [(NEARNESS, k, 0, nearness[k]) for k in np.flatnonzero(nearness > 0).tolist()]
    rows += [
        (ASIDE, k, 0, why)
        for k, why in found.outages.aside.items()
        if found.screened.is_insecure[k]
    ]
    for copy in found.outages.watched:
        for kind, values in ((MULTIPLIER, copy.multiplier), (MARGIN, copy.margin)):
            rows += [(kind, copy.outage, limit, value) for limit, value in values.items()]
    return np.array(rows, float).reshape(-1, 4)


def insecure_in(findings: Floats) -> Indices:
    return np.sort(findings[findings[:, KIND] == ASIDE, OUTAGE]).astype(np.intp)


class Findings:
    """Of several solved labels."""

    def __init__(self, tables: Iterable[Floats]) -> None:
        tables = list(tables)
        self.count, self._all = len(tables), np.vstack(tables)
        self._row = np.repeat(np.arange(self.count), list(map(len, tables)))

    def occurring(self, kind: int) -> Indices:
        """[outage, limit] of all that any label has of this kind."""
        return np.unique(
            self._all[self._all[:, KIND] == kind, OUTAGE:VALUE].astype(np.intp), axis=0
        )

    def values(self, kind: int, outage: Indices, limit: Indices | int = 0) -> Floats:
        """[labels, these]; 0 where a label has none."""
        chosen = self._all[:, KIND] == kind
        wanted = zip(*(part.tolist() for part in np.broadcast_arrays(outage, limit)), strict=True)
        place = {pair: k for k, pair in enumerate(wanted)}
        pairs = self._all[chosen, OUTAGE:VALUE].astype(np.intp).tolist()
        table = np.zeros((self.count, len(outage) + 1))
        table[self._row[chosen], [place.get(tuple(pair), -1) for pair in pairs]] = self._all[
            chosen, VALUE
        ]
        return table[:, :-1]
