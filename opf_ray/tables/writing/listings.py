"""The columns of the further files of `solve`. Scenarios count the rows of the output, from 1."""

import pyarrow as pa

_PLACE = {"scenario": pa.int64(), "outage": pa.string(), "element": pa.string()}
VIOLATIONS = pa.schema(
    _PLACE
    | {"value": pa.float64(), "limit": pa.float64(), "kind": pa.string(), "unit": pa.string()}
)
ACTIONS = pa.schema(_PLACE | {"change_mw": pa.float64()})
BINDING = pa.schema(_PLACE | {"kind": pa.string(), "limit": pa.float64(), "price": pa.float64()})
LISTINGS = {"violations": VIOLATIONS, "actions": ACTIONS, "binding": BINDING}
