"""Seeded pandapower nets with every supported kind of element."""

from itertools import pairwise

import numpy as np
import pandapower as pp

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
LIMITS = {"min_vm_pu": 0.94, "max_vm_pu": 1.06}


def random_net(seed):
    random = np.random.default_rng(seed)
    numbers = iter(random.permutation(300).tolist())
    net = pp.create_empty_network(sn_mva=float(random.choice([1, 10, 100])))

    def bus(kv):
        return pp.create_bus(net, kv, index=next(numbers), **LIMITS)

    def line(a, b):
        length = random.uniform(0.5, 3)
        return pp.create_line(net, a, b, length, CABLE, index=next(numbers), max_loading_percent=90)

    high, tertiary, ring = bus(110), bus(10), [bus(20) for _ in range(5)]
    joined, behind, spur = bus(20), bus(20), bus(20)
    pp.create_ext_grid(
        net, high, 1.02, 10, min_p_mw=-60, max_p_mw=60, min_q_mvar=-40, max_q_mvar=40
    )
    three = pp.create_transformer3w(
        net, high, ring[0], tertiary, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100
    )
    net.trafo3w.loc[three, "shift_lv_degree"] = 150
    pp.create_transformer(
        net,
        high,
        spur,
        "25 MVA 110/20 kV",
        tap_pos=int(random.integers(-1, 2)),
        index=next(numbers),
    )
    lines = [line(a, b) for a, b in zip(ring, [*ring[1:], ring[0]], strict=True)]
    pp.create_switch(net, ring[2], lines[2], "l", closed=bool(seed % 2))
    pp.create_switch(net, ring[1], joined, "b")
    pp.create_switch(net, ring[3], behind, "b", z_ohm=0.3)
    pp.create_shunt(net, ring[3], q_mvar=-0.5, p_mw=0.01)
    pp.create_ward(net, ring[4], 0.3, 0.1, 0.2, 0.05)
    pp.create_storage(net, ring[4], 0.2, 1, scaling=0.5)
    for at in (*ring[1:], joined, behind, spur, tertiary):
        p, scaling = random.uniform(0.5, 2), random.uniform(0.6, 1)
        pp.create_load(net, at, p, p / 4, scaling=scaling, index=next(numbers))
    pp.create_load(net, ring[1], 50, in_service=False, index=next(numbers))
    pp.create_sgen(net, ring[2], 1.5, scaling=0.8, index=next(numbers))
    box = {"controllable": True, "min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -1, "max_q_mvar": 1}
    units = {
        "gen": pp.create_gen(net, ring[3], 1, index=next(numbers), scaling=0.9, **box),
        "sgen": pp.create_sgen(net, joined, 1, index=next(numbers), **box),
        "load": pp.create_load(net, spur, 1, index=next(numbers), **box),
        "storage": pp.create_storage(
            net, tertiary, 0, 5, index=next(numbers), **box | {"min_p_mw": -2}
        ),
    }
    pp.create_poly_cost(net, 0, "ext_grid", 40, cp2_eur_per_mw2=0.3)
    for table, index in units.items():
        price = random.uniform(30, 55) * (-1 if table in ("load", "storage") else 1)
        pp.create_poly_cost(net, index, table, price, cp2_eur_per_mw2=2 * (price > 0))
    return net


def solar_feeder():
    """A 150 degree transformer, a chain of cables with solar, and one controllable unit."""
    net = pp.create_empty_network()
    buses = [
        pp.create_bus(net, 110, **LIMITS),
        *(pp.create_bus(net, 20, **LIMITS) for _ in range(6)),
    ]
    pp.create_ext_grid(net, buses[0], 1.01)
    pp.create_transformer(net, buses[0], buses[1], "25 MVA 110/20 kV", max_loading_percent=100)
    for a, b in pairwise(buses[1:]):
        pp.create_line(net, a, b, 2.5, CABLE, max_loading_percent=100)
        pp.create_load(net, b, 1.2, 0.3)
        pp.create_sgen(net, b, 1.0, type="PV")
    box = {"min_p_mw": 0, "max_p_mw": 4, "min_q_mvar": -1, "max_q_mvar": 1}
    unit = pp.create_sgen(net, buses[-1], 0, controllable=True, **box)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, unit, "sgen", 42, cp2_eur_per_mw2=2)
    return net


def without_limits(net):
    for table in net.values():
        for name in [c for c in getattr(table, "columns", ()) if c.startswith(("min_", "max_"))]:
            if name.endswith(("_vm_pu", "_p_mw", "_q_mvar", "_loading_percent")):
                del table[name]
    return net


def off_nominal_net(seed):
    """Its transformers' rated voltages are not their buses', and the small one binds."""
    net, random = random_net(seed), np.random.default_rng(seed)
    net.trafo["vn_hv_kv"] *= 1.05
    net.trafo["vn_lv_kv"] *= random.uniform(1.02, 1.06)
    net.trafo3w["vn_mv_kv"] *= random.uniform(0.99, 1.02)
    net.trafo["max_loading_percent"], net.trafo["tap_pos"] = random.uniform(10, 14), 0
    net.line["df"], net.line["parallel"] = random.uniform(0.6, 1), 1 + seed % 2
    return net


def assert_runpp_reproduces(net, result, row=0, tolerance=1e-6, limits=True):
    """And, with `limits`, breaks none of the net's."""
    result.write_to(net, row)
    pp.runpp(net, init="dc", numba=False, max_iteration=30)
    ours, theirs = result.to_pandas().iloc[row], net.res_bus.dropna()
    for column, scale in (("vm_pu", 1), ("va_degree", 60)):
        names = [f"bus_{index}_{column}" for index in theirs.index]
        error = ours[names].to_numpy(float) - theirs[column]
        assert abs((error + 180) % 360 - 180).max() < tolerance * scale
    if not limits:
        return
    for kind in ("line", "trafo", "trafo3w"):
        most = limit(net[kind], "max_loading_percent")
        loading = net[f"res_{kind}"].loading_percent
        assert not ((most > 0) & (loading > most * (1 + 1e3 * tolerance))).any(), kind
    vm = net.res_bus.vm_pu
    pinned = net.bus.index.isin(net.ext_grid.bus)
    beyond = np.fmax(vm - limit(net.bus, "max_vm_pu"), limit(net.bus, "min_vm_pu") - vm)
    assert not (beyond[~pinned] > 10 * tolerance).any()


def limit(table, name):
    return table[name].astype(float) if name in table else np.nan


def add_gen(net, bus, most, price=30, q=99):
    unit = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=most, min_q_mvar=-q, max_q_mvar=q)
    pp.create_poly_cost(net, unit, "gen", price)
    return net


def small_net(seed):
    """A ring with a chord and a spur, loaded so that some outages break a limit."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 7, 110, min_vm_pu=0.93, max_vm_pu=1.07)
    pp.create_ext_grid(
        net, 0, 1.03, min_p_mw=0, max_p_mw=random.uniform(90, 200), min_q_mvar=-200, max_q_mvar=200
    )
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    for ends in ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 4), (3, 6)):
        km, ka, circuits = random.uniform(10, 40), random.uniform(0.2, 0.45), random.choice([1, 2])
        pp.create_line_from_parameters(
            net, *ends, km, 0.1, 0.4, 9, ka, parallel=circuits, max_loading_percent=100
        )
    add_gen(net, 2, random.uniform(30, 70), random.uniform(10, 40), q=30)
    for bus in (1, 3, 4, 5, 6):
        p, (z, i) = random.uniform(10, 40), random.dirichlet([1, 1, 1])[:2] * 100
        follows = {"const_z_p_percent": z, "const_i_p_percent": i, "const_z_q_percent": i}
        # runpp lets all that lies at a bus follow its voltage, the units too.
        pp.create_load(net, bus, p, p / 4, **follows if bus in (3, 4) else {})
    pp.create_sgen(net, 6, random.uniform(5, 50))
    pp.create_sgen(net, 1, random.uniform(5, 30))
    box = {"min_q_from_mvar": -8, "min_q_to_mvar": -8, "max_q_from_mvar": 8, "max_q_to_mvar": 8}
    pp.create_dcline(net, 1, 5, 5, 1.5, 0.1, 1, 1, max_p_mw=random.uniform(10, 30), **box)
    return net
