"""Brings the fields of a stored model up to today's format."""

from typing import Any

import numpy as np

from opf_ray.grid import model
from opf_ray.grid.extensions import ControlRanges, Extensions
from opf_ray.inference.model import Guide, OutageGuide

Leaves = dict[str, Any]
HOLDS = ("generator", "vm_min", "vm_max", "pinned", "angle", "bus_min", "bus_max")


def migrated(leaves: Leaves, version: int) -> Leaves:
    steps = (
        _added_in_format_2,
        _added_in_format_3,
        _added_in_format_4,
        _added_in_format_5,
        _added_in_format_6,
    )
    for added in steps[version - 1 :]:
        leaves = added(leaves) | leaves
    return leaves


def _added_in_format_2(leaves: Leaves) -> Leaves:
    rate = leaves["grid.branches.rate"]
    empty = ("varied", "idle", "names.areas", "names.zones", "names.titles")
    holds = {f"grid.holds.{name}": np.zeros(0, np.intp) for name in HOLDS}
    return (
        holds
        | {f"grid.{path}": () for path in empty}
        | {
            "grid.branches.end_share": np.ones((len(rate), 2)),
            "grid.branches.rating": rate,
            "grid.links": model.Links(),
            "grid.spares": None,
            "model.guide": Guide.none(),
        }
    )


def _added_in_format_3(leaves: Leaves) -> Leaves:
    """Format 2 kept a reader's choices and not their grounds, so those choices stand."""
    held = leaves["grid.generators.bus"][leaves["grid.holds.generator"]]
    vm_min, vm_max, angle = (
        leaves[f"grid.buses.{name}"].copy() for name in ("vm_min", "vm_max", "reference_angle")
    )
    vm_min[held], vm_max[held] = leaves["grid.holds.bus_min"], leaves["grid.holds.bus_max"]
    angle[held[~np.isnan(leaves["grid.holds.angle"])]] = np.nan
    node = leaves["grid.names.bus_index"]
    empty = ("added_loads", "drawn_outages", "names.keys", "names.kilovolts")
    added = {f"grid.{path}": () for path in empty} | {
        "grid.bands": model.Bands.of(vm_min[node], vm_max[node], angle[node]),
        "grid.hinges": model.Hinges(),
        "grid.penalties": model.Penalties(),
        "grid.dependence": model.Dependence(),
        "grid.taps": model.Taps(),
        "grid.spare_loads": model.SpareLoads(),
        "grid.spares.held_open": (),
    }
    for part in ("grid", "grid.spares"):
        if f"{part}.generators.bus" in leaves:
            added[f"{part}.controls"] = _controls(leaves, part)
            count = len(leaves[f"{part}.branches.rate"])
            added[f"{part}.branches.emergency"] = np.ones(count)
            added[f"{part}.branches.is_current"] = np.zeros(count, bool)
    return added


def _added_in_format_4(leaves: Leaves) -> Leaves:
    added: Leaves = {"grid.names.plants": (), "grid.names.coordinates": ()}
    added |= {"grid.task": model.Task(), "model.outages": OutageGuide.none()}
    return added | {"model.guide.trusted_gap": leaves.get("model.guide.dear")}


def _added_in_format_5(leaves: Leaves) -> Leaves:
    """Earlier formats did not count a branch's circuits, so an outage takes them all."""
    added: Leaves = {
        "grid.shunts": model.Shunts(),
        "grid.file_balance": model.FileBalance(),
        "grid.task.splitting": None,
        "grid.task.corrective": None,
        "model.user_network": None,
    }
    for part in ("grid.branches", "grid.spares.branches"):
        if (rate := leaves.get(f"{part}.rate")) is not None:
            added[f"{part}.emergency_rate"] = rate * leaves[f"{part}.emergency"]
            added[f"{part}.circuits"] = np.ones(len(rate))
    return added


def _added_in_format_6(leaves: Leaves) -> Leaves:
    figures = ("start_costs", "stop_costs", "emissions")
    added: Leaves = {f"grid.{name}": model.UnitFigures() for name in figures}
    added |= {"grid.extensions": Extensions(), "grid.declared_controls": ControlRanges()}
    return added | {"grid.names.bus_areas": ()}


def _controls(leaves: Leaves, part: str) -> model.Controls:
    bus = leaves[f"{part}.generators.bus"]

    def held(name: str, otherwise: float) -> np.ndarray:
        values = np.full(len(bus), otherwise)
        values[leaves[f"{part}.holds.generator"]] = leaves[f"{part}.holds.{name}"]
        return values

    pinned, is_slack = held("pinned", np.nan), ~np.isnan(held("angle", np.nan))
    return model.Controls.usual(
        len(bus),
        is_slack=is_slack,
        angle=np.nan_to_num(np.where(is_slack, leaves["grid.buses.reference_angle"][bus], 0)),
        setpoint=pinned,
        holds_setpoint=~np.isnan(pinned),
        vm_min=held("vm_min", -np.inf),
        vm_max=held("vm_max", np.inf),
        ties_q=~np.isnan(leaves[f"{part}.generators.q_per_p"]),
    )
