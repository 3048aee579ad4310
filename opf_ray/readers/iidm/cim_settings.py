"""Sets a network's taps and sections as its steady state hypothesis has them.

powsybl takes the normal position, without a word, where it misses that one.
"""

from opf_ray.common.errors import InputError
from opf_ray.readers.iidm.cim import CimModel, CimObject
from opf_ray.readers.iidm.network import Network, Row
from opf_ray.readers.iidm.ratings import SIDES

PHASE_CHANGERS = ("Linear", "Symmetrical", "Asymmetrical", "Tabular")
CHANGERS = {
    "ratio": ["RatioTapChanger"],
    "phase": [f"PhaseTapChanger{kind}" for kind in PHASE_CHANGERS],
}


def apply_settings(model: CimModel, network: Network) -> bool:
    """Returns whether any was changed."""
    _refuse_lost_changers(model, network)
    is_changed = False
    for kind in CHANGERS:
        for row in network.rows(f"{kind}_tap_changers"):
            sides = [SIDES[row.side]] if row.side else [1, 2]
            aliases = ((row.Index, f"CGMES.{kind.title()}TapChanger{side}") for side in sides)
            changers = [model.objects.get(network.aliases.get(alias, "")) for alias in aliases]
            found = [changer for changer in changers if changer is not None]
            if len(found) == 1:  # of two, powsybl makes one
                step = _setting(found[0], "TapChanger.step", row.low_tap, row.high_tap)
                if step not in (None, row.tap):
                    _move(network, kind, row, step)
                    is_changed = True
    for row in network.shunts:
        if (shunt := model.objects.get(row.Index)) is not None:
            sections = _setting(shunt, "ShuntCompensator.sections", 0, row.max_section_count)
            if sections not in (None, row.section_count):
                network.loaded.update_shunt_compensators(id=row.Index, section_count=sections)
                is_changed = True
    return is_changed


def _move(network: Network, kind: str, changer: Row, step: int) -> None:
    if changer.side:
        position = {f"{kind}_tap_position{SIDES[changer.side]}": step}
        network.loaded.update_3_windings_transformers(id=changer.Index, **position)
    else:
        getattr(network.loaded, f"update_{kind}_tap_changers")(id=changer.Index, tap=step)


def _refuse_lost_changers(model: CimModel, network: Network) -> None:
    """powsybl passes over one that lacks a field."""
    for kind, classes in CHANGERS.items():
        kept = network.grouped(f"{kind}_tap_changers")
        for changer in model.of_kind(*classes):
            end = model.target(changer, f"{kind.title()}TapChanger.TransformerEnd")
            transformer = end.text("PowerTransformerEnd.PowerTransformer") if end else ""
            step = changer.text("TapChanger.step") or changer.text("TapChanger.normalStep")
            is_neutral = step == changer.text("TapChanger.neutralStep")
            if transformer in network.transformer_ids and not (transformer in kept or is_neutral):
                raise InputError(f"{changer}: its data is incomplete, so its step is not known")


def _setting(source: CimObject, field: str, least: int, most: int) -> int | None:
    if (value := source.number(field)) != value:
        return None
    if not least - 0.5 < value < most + 0.5:
        raise InputError(f"{source}: {field} is {value:g}, and not from {least} to {most}")
    return round(value)
