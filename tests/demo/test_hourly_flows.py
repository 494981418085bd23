import numpy as np
import pandapower
import pytest

from gridsettle.demo.hourly_flows import solve_hours

# Two loads, an sgen and a storage, by three hours.
WITHDRAWAL_MVA = np.array(
    [[1 + 0.3j, 2 + 0.9j, 0.1], [0.5, 0.2 + 0.1j, 0.3j], [0, -1, -4], [0.2, -0.2, 0]]
)


def feeder():
    net = pandapower.create_empty_network(sn_mva=10)
    high, near, far = (pandapower.create_bus(net, kv) for kv in (110, 20, 20))
    pandapower.create_ext_grid(net, high, vm_pu=1.02)
    pandapower.create_transformer(net, high, near, "25 MVA 110/20 kV")
    pandapower.create_line(net, near, far, 6, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pandapower.create_load(net, far, 0, scaling=0.8)
    pandapower.create_load(net, high, 0)
    pandapower.create_sgen(net, far, 0)
    pandapower.create_storage(net, near, 0, max_e_mwh=1)
    return net


@pytest.mark.parametrize("holds_voltage", [False, True])
def test_hours_agree_with_pandapower_run_on_each(holds_voltage):
    net = feeder()
    if holds_voltage:
        pandapower.create_gen(net, 2, 0.5, vm_pu=1.01)
    flows = solve_hours(net, WITHDRAWAL_MVA)

    for hour, mva in enumerate(WITHDRAWAL_MVA.T):
        net.load["p_mw"] = mva[:2].real
        net.load["q_mvar"] = mva[:2].imag
        net.sgen["p_mw"] = -mva[2].real
        net.storage["p_mw"] = mva[3].real
        pandapower.runpp(net, numba=False)
        assert flows.supply_mw[0, hour] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)
        assert flows.line_mw[hour] == pytest.approx(net.res_line.p_from_mw[0], abs=1e-6)
        assert flows.line_ka[hour] == pytest.approx(net.res_line.i_from_ka[0], abs=1e-7)
        assert flows.bus_pu[:, hour] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
