"""Our AC commitment of a day of RTS-GMLC, beside Egret's DC one, with HiGHS at the same gap.

Needs gridx-egret. Both have one thread, the same units and costs, and no ramps or reserves.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyomo
from egret.common.log import logger
from egret.data.model_data import ModelData
from egret.models.unit_commitment import create_tight_unit_commitment_model

import opf_ray

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import production_cost as rts

GAP = 0.005


def series(values: pd.Series) -> dict:
    return {"data_type": "time_series", "values": list(map(float, values))}


def thermal_unit(k: int, unit: pd.Series) -> dict:
    """Egret needs a state before the day. This one owes no time, and binds no ramp."""
    most, is_on = unit["PMax MW"], unit["Min Up Time Hr"] > 3
    return {
        "generator_type": "thermal",
        "p_min": unit["PMin MW"],
        "p_max": most,
        "p_cost": {
            "data_type": "cost_curve",
            "cost_curve_type": "piecewise",
            "values": list(zip(rts.power[k].round(3), rts.cost[k], strict=True)),
        },
        "startup_cost": [(np.ceil(unit["Min Down Time Hr"]), unit["start"])],
        "min_up_time": np.ceil(unit["Min Up Time Hr"]),
        "min_down_time": np.ceil(unit["Min Down Time Hr"]),
        "initial_status": 100 if is_on else -100,
        "initial_p_output": unit["PMin MW"] * is_on,
    } | dict.fromkeys(
        ("ramp_up_60min", "ramp_down_60min", "startup_capacity", "shutdown_capacity"), most
    )


def egret_data(day: pd.DataFrame) -> ModelData:
    generators = {}
    for k, unit in rts.gen.iterrows():
        place, column = {"bus": str(unit["Bus ID"]), "in_service": True}, f"gen_{k + 1}_max_p_mw"
        if rts.is_thermal[k]:
            generators[unit["GEN UID"]] = place | thermal_unit(k, unit)
        elif column in day:
            free = {"generator_type": "renewable", "p_min": 0.0, "p_max": series(day[column])}
            generators[unit["GEN UID"]] = place | free
    share = rts.bus["MW Load"] / rts.bus.groupby("Area")["MW Load"].transform("sum")
    buses = rts.bus["Bus ID"].astype(str)
    loads = {
        bus: {"bus": bus, "in_service": True, "p_load": series(part * day[f"area_{area}_load_mw"])}
        for bus, part, area in zip(buses, share, rts.bus["Area"], strict=True)
    }
    branches = {
        line["UID"]: {
            "from_bus": str(line["From Bus"]),
            "to_bus": str(line["To Bus"]),
            "in_service": True,
            "branch_type": "line",
            "resistance": line["R"],
            "reactance": line["X"],
            "charging_susceptance": 0.0,
            "rating_long_term": line["Cont Rating"],
            "rating_short_term": line["LTE Rating"],
            "rating_emergency": line["STE Rating"],
            "angle_diff_min": -90,
            "angle_diff_max": 90,
        }
        for _, line in rts.branch.iterrows()
    }
    system = {"baseMVA": 100.0, "reference_bus": "113", "reference_bus_angle": 0.0}
    system |= {"time_keys": list(map(str, range(24))), "time_period_length_minutes": 60}
    elements = {"bus": {bus: {"vm": 1.0, "va": 0.0} for bus in buses}, "load": loads}
    return ModelData(
        {"system": system, "elements": elements | {"generator": generators, "branch": branches}}
    )


def by_egret(day: pd.DataFrame) -> tuple[float, float]:
    """Its cost, and the CPU seconds to build and to solve."""
    data, began = egret_data(day), time.process_time()
    model = create_tight_unit_commitment_model(data, network_constraints="btheta_power_flow")
    solver = pyomo.SolverFactory("appsi_highs")
    solver.solve(model, options={"mip_rel_gap": GAP, "threads": 1})
    return pyomo.value(model.TotalCostObjective), time.process_time() - began


def main() -> None:
    logger.setLevel(logging.ERROR)
    solver, ratios = opf_ray.Solver.exact(rts.case, threads=1), []
    options = {"horizon": 24, "commit": rts.units, "gap": GAP}
    solver.solve(rts.year.iloc[:2], **options)
    for date in pd.date_range("2020-07-05", "2020-07-18").strftime("%F"):
        day, began = rts.year.loc[date], time.process_time()
        totals = solver.solve(day, **options).summary()
        seconds, (dc_cost, dc_seconds) = time.process_time() - began, by_egret(day)
        cost = totals["cost"] + totals["start_cost"]
        ratios.append(seconds / dc_seconds)
        print(
            f"{date}: {totals['feasible']} hours hold; AC {cost:,.0f} "
            f"in {seconds:.1f} s; Egret, DC {dc_cost:,.0f} in {dc_seconds:.1f} s",
            flush=True,
        )
    print(f"our time over Egret's: median {np.median(ratios):.2f}, at most {max(ratios):.2f}")


if __name__ == "__main__":
    main()
