"""Seeded grids and rows, and the same change made in the grid beforehand."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology

from helpers import six_bus_case
from nets import CABLE, random_net

STATUS, Q_MAX, Q_MIN, P_MAX, P_MIN = 7, 3, 4, 8, 9


def small_case(text):
    """From "bus | gen | branch | gencost", with rows of the few columns that differ."""
    bus, gen, branch, cost = ([row.split() for row in part.split(";")] for part in text.split("|"))
    tables = {
        "bus": [[n, kind, p, q, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for n, kind, p, q in bus],
        "gen": [[at, 0, 0, qh, ql, 1, 100, on, ph, pl] for at, pl, ph, ql, qh, on in gen],
        "branch": [
            [a, b, r, x, 0, rate, 0, 0, 0, 0, on, -360, 360] for a, b, r, x, rate, on in branch
        ],
        "gencost": [[2, 0, 0, 2, slope, 0] for (slope,) in cost],
    }
    return {name: np.array(table, float) for name, table in tables.items()} | {"baseMVA": 100.0}


def drawn_case(random):
    """The six buses, with a second island, a pump, a condenser, a DC line and spare ties."""
    case = six_bus_case()
    more = small_case(
        "200 2 0 0; 201 1 30 5; 202 2 0 0; 203 1 0 0 | 200 0 150 -60 60 1; 202 -12 -8 0 0 1; "
        "203 0 0 -20 20 1; 201 0 40 -20 20 0 | 200 201 0.01 0.08 90 1; 201 202 0.01 0.05 0 1; "
        "201 40 0.02 0.1 60 0; 200 203 0.01 0.05 0 1; 200 10 0.02 0.1 0 0 | 22; 0; 0; 9"
    )
    more["bus"][0, 1] = random.choice([2, 3], p=[0.8, 0.2])
    costs = np.pad(more["gencost"], ((0, 0), (0, case["gencost"].shape[1] - 6)))
    case["gencost"] = np.vstack(
        [case["gencost"][:6], costs, case["gencost"][6:], case["gencost"][[6] * 4]]
    )
    case |= {name: np.vstack([case[name], more[name]]) for name in ("bus", "gen", "branch")}
    case["bus"][:, 2:4] *= random.uniform(0.4, 0.8)
    if random.random() < 0.4:
        case["dcline"] = np.array([[10, 99, 1, 0, 0, 0, 0, 1, 1, 0, 30, -9, 9, -9, 9, 0.5, 0.02]])
    return case


def drawn_case_row(case, random):
    """A row, and the edited case."""
    edited, row = copy.deepcopy(case), {}
    bus, gen, branch = edited["bus"], edited["gen"], edited["branch"]

    def some(count, chance):
        return np.flatnonzero(random.random(count) < chance)

    row["rate_scale"] = random.uniform(0.8, 1.3)
    scale = np.full(len(branch), row["rate_scale"])
    for k in some(len(branch), 0.1):
        row[f"branch_{k + 1}_rate_scale"] = scale[k] = random.uniform(0.7, 2)
    branch[:, 5] *= scale
    for k in some(len(branch), 0.17):
        row[f"branch_{k + 1}_in_service"] = branch[k, 10] = 1 - branch[k, 10]
    for k in some(len(branch), 0.1):
        row[f"branch_{k + 1}_tap_ratio"] = branch[k, 8] = random.uniform(0.97, 1.03)
        row[f"branch_{k + 1}_shift_degree"] = branch[k, 9] = random.uniform(-2, 2)
    for k in some(len(gen), 0.15):
        row[f"gen_{k + 1}_in_service"] = gen[k, STATUS] = 1 - gen[k, STATUS]
    for name, column in {
        "max_p_mw": P_MAX,
        "min_p_mw": P_MIN,
        "max_q_mvar": Q_MAX,
        "min_q_mvar": Q_MIN,
    }.items():
        for k in some(len(gen), 0.12):
            widens = (column in (P_MAX, Q_MAX)) == (gen[k, column] > 0)
            gen[k, column] *= random.uniform(1, 1.5) if widens else random.uniform(0.6, 1)
            row[f"gen_{k + 1}_{name}"] = gen[k, column]
    for k in np.intersect1d(some(len(gen), 0.2), [0, 1, 6]):
        row[f"gen_{k + 1}_cost_scale"] = random.uniform(0.5, 2)
        edited["gencost"][k, 4:] *= row[f"gen_{k + 1}_cost_scale"]
    if random.random() < 0.3:
        schedule, up, down = random.uniform([10, 15, -10], [100, 40, 5])
        row |= {"gen_4_schedule_p_mw": schedule, "gen_4_up_price": up, "gen_4_down_price": down}
        edited["gencost"][3, 4:] = 0, down * schedule, schedule, 0, 300, up * (300 - schedule)
        edited["gencost"][len(gen) + 3, 4:] = 0
    if random.random() < 0.3:
        row["min_vm_pu"] = bus[:, 12] = random.uniform(0.9, 0.96)
    for k in np.setdiff1d(some(len(bus), 0.15), [6]):
        row[f"bus_{bus[k, 0]:.0f}_max_vm_pu"] = bus[k, 11] = random.uniform(1.02, 1.12)
    if random.random() < 0.3:
        row["load_10_p_mw"] = bus[0, 2] = random.uniform(-5, 9)
    if random.random() < 0.4:
        a, b = random.integers(len(branch)), random.integers(len(gen))
        row["outage"], branch[a, 10], gen[b, STATUS] = f"branch_{a + 1}+gen_{b + 1}", 0, 0
    return row, edited


def drawn_net(random):
    net = random_net(int(random.integers(16)))
    ring, spur = net.line.from_bus.tolist(), net.trafo.lv_bus.iloc[0]
    net.gen["max_p_mw"], net.gen[["min_q_mvar", "max_q_mvar"]] = 15.0, [-6.0, 6.0]
    net.trafo["max_loading_percent"] = 100.0
    net.trafo["tap_side"] = random.choice(["hv", "lv"])
    pp.create_line(
        net, ring[0], ring[3], 2, CABLE, in_service=False, max_loading_percent=90, index=900
    )
    limits = {"min_q_mvar": -3, "max_q_mvar": 3, "min_p_mw": 0, "max_p_mw": 9, "vm_pu": 1.01}
    for bus, in_service, controllable in (
        (spur, random.random() < 0.6, True),
        (ring[1], True, False),
    ):
        unit = pp.create_gen(
            net, bus, 0.7, in_service=in_service, controllable=controllable, **limits
        )
        pp.create_poly_cost(net, unit, "gen", random.uniform(35, 60), cp2_eur_per_mw2=0.5)
    pp.create_xward(net, ring[2], 0.4, 0.1, 0.2, 0.05, 3, 30, 1.0)
    if random.random() < 0.4:
        second = pp.create_ext_grid(
            net, ring[4], 1.01, min_p_mw=-9, max_p_mw=9, min_q_mvar=-9, max_q_mvar=9
        )
        pp.create_poly_cost(net, second, "ext_grid", 44, cp2_eur_per_mw2=0.5)
    if random.random() < 0.3:
        net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    return net


def drawn_net_row(net, random):
    """A row, and the edited net; None for one in which a demand is cut off."""
    edited, row = copy.deepcopy(net), {"load_scale": 1.0}

    def change(table, column, chance, value, among=None):
        for index in edited[table].index if among is None else among:
            if random.random() < chance:
                row[f"{table}_{index}_{column}"] = edited[table].loc[index, column] = value(index)

    for table, chance in {
        "line": 0.12,
        "trafo": 0.3,
        "trafo3w": 0.05,
        "gen": 0.15,
        "ext_grid": 0.2,
        "xward": 0.3,
    }.items():
        change(table, "in_service", chance, lambda k, t=table: not net[t].in_service[k])
    change("trafo", "tap_pos", 0.5, lambda _: int(random.integers(-3, 4)))
    change("trafo", "shift_degree", 0.2, lambda _: 140.0)
    change("trafo3w", "tap_pos", 0.5, lambda _: int(random.integers(-1, 2)))
    change("gen", "max_p_mw", 0.2, lambda _: random.uniform(3, 9))
    change("gen", "max_q_mvar", 0.2, lambda _: random.uniform(2, 5))
    change("storage", "p_mw", 0.5, lambda _: random.uniform(-1, 1), net.storage.index[:1])
    if "max_vm_pu" in net.bus or random.random() < 0.3:
        change("bus", "max_vm_pu", 0.15, lambda _: random.uniform(1.025, 1.1))
    if random.random() < 0.3:
        row["rate_scale"] = random.uniform(0.5, 1.2)
        for table in ("line", "trafo", "trafo3w"):
            edited[table]["max_loading_percent"] *= row["rate_scale"]
    if random.random() < 0.3:
        bus = net.line.from_bus.iloc[0]
        row[f"bus_{bus}_p_mw"] = 0.8
        pp.create_load(edited, bus, 0.8)

    for island in nx.connected_components(pp.topology.create_nxgraph(edited)):

        def there(table, island=island):
            return edited[table][edited[table].bus.isin(island) & edited[table].in_service]

        if len(there("ext_grid")) == 0 and len(there("gen")):
            edited.gen.loc[there("gen").index[0], "slack"] = True
        elif len(there("ext_grid")) == 0 and any(len(there(t)) for t in ("load", "ward", "xward")):
            return row, None
    return row, edited
