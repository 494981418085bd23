"""Each control, as read, must sense what OpenDSS's own control senses.

The figure that a sensor gives on OpenDSS's solution is made the control's setting. OpenDSS must
then act on one side of it and not on the other.
"""

import numpy as np
import pytest

from tests.readers.opendss.models import CIRCUIT, LINE, Model, complexes, engine, refusal

UNBALANCED = (
    "New Circuit.test basekv=11 bus1=grid\n"
    "New Line.feed grid town r1=2 x1=3 r0=4 x0=8 c1=0 c0=0\n"
    "New Load.a bus1=town.1 phases=1 kv=6.35 kw=700 model=2\n"
    "New Load.b bus1=town.2.3 phases=1 kv=11 kw=500 model=2\n"
)
REGULATORS = {
    "wye": ("conns=[wye wye]", "ptphase=2 r=3 x=6"),
    "highest": ("conns=[wye wye]", "ptphase=max r=3 x=6"),
    "lowest": ("conns=[wye wye]", "ptphase=min"),
    "neutral": ("wdg=2 bus=neutral.1.2.3.4 rneut=30", "ptphase=3"),
    "delta": ("conns=[delta delta]", "ptphase=3 r=3 x=6"),
    "wye_delta": ("conns=[wye delta]", "ptphase=1"),
    "leading": ("conns=[wye delta] leadlag=lead", "ptphase=1"),
    "step_up": ("conns=[wye delta] kvs=[11 12]", "ptphase=2"),
    "open_delta": ("phases=2 conns=[delta delta] buses=[town.1.2.3 open_delta.1.2.3]", "ptphase=2"),
    "single": ("phases=1 conns=[delta delta] buses=[town.2.3 single.2.3]", "r=3 x=6"),
    "remote": ("conns=[wye wye]", "bus=remote_end.2 remoteptratio=50 r=3 x=6"),
    "remote_delta": ("conns=[delta delta]", "bus=remote_delta_end.3.2"),
}
CAPACITORS = {
    "phase": ("wye", "line.feed 2 type=voltage ptphase=2"),
    "delta": ("delta", "line.feed 2 type=voltage ptphase=3"),
    "mean": ("delta", "line.feed 2 type=voltage ptphase=avg"),
    "lowest": ("wye", "line.feed 2 type=voltage ptphase=min"),
    "current": ("wye", "line.feed 1 type=current ctphase=2"),
    "mean_current": ("wye", "line.feed 1 type=current ctphase=avg"),
    "primary": ("wye", "transformer.down 1 type=current ctphase=1"),
    "highest_secondary": ("wye", "transformer.down 2 type=current ctphase=max"),
    "kvar": ("wye", "transformer.down 1 type=kvar"),
}
CHOOSE = {"max": np.max, "min": np.min, "mean": np.mean}


def controlled_script():
    lines = [
        UNBALANCED,
        "New Transformer.down buses=[town low] kvs=[11 0.4]",
        "New Load.low bus1=low.1 phases=1 kv=0.23 kw=50 model=2",
    ]
    for name, (transformer, control) in REGULATORS.items():
        lines += [
            f"New Transformer.{name} buses=[town {name}] kvs=[11 11] xhl=1",
            f"~ {transformer}",
            f"New Line.{name} {name}.2.3 {name}_end.2.3 phases=2 r1=9 x1=9 r0=9 x0=9",
            f"New Load.{name} bus1={name}_end.2.3 phases=1 kv=11 kw=150 model=2",
            f"New RegControl.{name} {name} 2 ptratio=60 ctprim=20 band=0.01 {control}",
        ]
    lines.append("New Load.to_ground bus1=neutral.1 phases=1 kv=6.35 kw=100 model=2")
    for name, (connection, control) in CAPACITORS.items():
        lines += [
            f"New Capacitor.{name} town kv=11 kvar=1 conn={connection} states=[0]",
            f"New CapControl.{name} {control} capacitor={name} ptratio=50 ctratio=7",
        ]
    return "\n".join(lines)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return Model(tmp_path_factory.mktemp("controls"), controlled_script()).read()


def solved_with_only(control_id):
    return engine(
        f"{controlled_script()}\nSolve tolerance=1e-9 controlmode=off\nSet controlmode=static\n"
        f"Disable regcontrol.*\nDisable capcontrol.*\nEnable {control_id}"
    )


def sensed(dss, sensor):
    """The voltage of each pair, and the voltage and current of each conductor."""
    dss.Circuit.SetActiveElement(sensor.element_id)
    shape = (-1, dss.CktElement.NumConductors())
    volts = complexes(dss.CktElement.Voltages()).reshape(shape)[sensor.terminal]
    amperes = complexes(dss.CktElement.Currents()).reshape(shape)[sensor.terminal]
    across = [volts[a] - (0 if b is None else volts[b]) for a, b in sensor.voltage_pairs]
    conductors = list(sensor.conductors)
    return np.array(across), volts[conductors], amperes[conductors]


def acts(dss, command):
    dss.Text.Command(command)
    dss.Solution.SampleControlDevices()
    return dss.CtrlQueue.QueueSize() > 0


@pytest.mark.parametrize("name", REGULATORS)
def test_a_regulator_senses_the_engines_voltage(network, name):
    control_id = f"regcontrol.{name}"
    control = next(c for c in network.regulator_controls if c.control_id == control_id)
    dss = solved_with_only(control_id)
    across, _, amperes = sensed(dss, control.sensor)
    chosen = list(abs(across)).index(CHOOSE[control.sensor.choose_voltage](abs(across)))
    drop = complex(control.compensation_r_v, control.compensation_x_v) / control.ct_primary_a
    voltage_v = abs(across[chosen] / control.pt_ratio + drop * amperes[chosen])
    # OpenDSS moves when the error rounds to a whole step.
    step_v = 0.00625 * control.winding_v / control.pt_ratio
    assert not acts(dss, f"{control_id}.vreg={voltage_v - 0.49 * step_v}")
    assert not acts(dss, f"{control_id}.vreg={voltage_v + 0.49 * step_v}")
    assert acts(dss, f"{control_id}.vreg={voltage_v + 0.51 * step_v}")


@pytest.mark.parametrize("name", CAPACITORS)
def test_a_capacitor_control_senses_the_engines_figure(network, name):
    control_id = f"capcontrol.{name}"
    control = next(c for c in network.capacitor_controls if c.control_id == control_id)
    dss = solved_with_only(control_id)
    sensor = control.sensor
    across, volts, amperes = sensed(dss, sensor)
    figure = {
        "voltage": CHOOSE[sensor.choose_voltage](abs(across)) / control.pt_ratio,
        "current": CHOOSE[sensor.choose_current](abs(amperes)) / control.ct_ratio,
        "kvar": (volts @ amperes.conj()).imag / 1000,
    }[control.follows]
    # It switches on below a voltage, and above a current or a reactive power.
    margin = 1e-4 if control.follows == "voltage" else -1e-4
    dss.Text.Command(f"{control_id}.offsetting={np.sign(margin) * 1e9}")
    assert not acts(dss, f"{control_id}.onsetting={figure * (1 - margin)}")
    assert acts(dss, f"{control_id}.onsetting={figure * (1 + margin)}")


EQUIPMENT = (
    f"{CIRCUIT}{LINE}New Transformer.t buses=[town up] kvs=[11 11]\nNew Capacitor.c town kv=11\n"
)
REGULATOR = "New RegControl.r t 2 "
CAPACITOR = "New CapControl.k line.a 1 c "


def test_settings_are_carried_over(tmp_path):
    text = (
        f"{REGULATOR} vreg=122 band=2 vlimit=127 maxtapchange=3 delay=40 inversetime=yes\n"
        "New CapControl.k capacitor=c type=time on=6 off=22 delay=5 delayoff=7 voltoverride=yes "
        "vmin=110 vmax=128"
    )
    model = Model(tmp_path, EQUIPMENT + text)
    network = model.read()
    regulator = network.regulator_controls[0]
    assert (regulator.set_point_v, regulator.band_v, regulator.limit_v) == (122, 2, 127)
    assert (regulator.max_tap_change, regulator.delay_s) == (3, 40)
    switch = network.capacitor_controls[0]
    assert (switch.follows, switch.on_setting, switch.off_setting) == ("time", 6, 22)
    assert (switch.on_delay_s, switch.off_delay_s, switch.override_v) == (5, 7, (110, 128))
    assert switch.sensor.element_id == "capacitor.c"
    assert any("regcontrol.r acts after its fixed delay" in note for note in model.notes)


def test_with_the_control_mode_off_there_are_no_controls(tmp_path):
    text = f"{REGULATOR} reversible=yes\n{CAPACITOR}\nSet ControlMode=Off"
    network = Model(tmp_path, EQUIPMENT + text).read()
    assert network.regulator_controls == network.capacitor_controls == ()
    assert network.element_of["transformer.t"].tap_changer.terminal == 1


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (REGULATOR + "reversible=yes", "regcontrol.r is reversible"),
        (REGULATOR + "cogen=yes", "regcontrol.r has a cogeneration mode"),
        (REGULATOR + "ldc_z=3", "regcontrol.r compensates by LDC_Z"),
        (REGULATOR + "tapwinding=1", "regcontrol.r taps another winding"),
        (REGULATOR + "bus=nowhere", "regcontrol.r regulates nowhere"),
        (REGULATOR + "bus=up vlimit=126", "regcontrol.r has both a regulated bus and vlimit"),
        ("New RegControl.s t 2\n" + REGULATOR, "both control transformer.t"),
        ("New CapControl.k transformer.t 2 c", "takes the current at terminal 1"),
        (CAPACITOR + "type=pf", "capcontrol.k is of type"),
        (f"Solve\n{CAPACITOR}voltoverride=yes vbus=up", "capcontrol.k takes its override"),
        ("New Load.l bus1=town\nNew CapControl.k load.l 1 c", "capcontrol.k senses load.l"),
    ],
)
def test_a_control_that_cannot_be_followed_is_refused(tmp_path, text, problem):
    assert problem in refusal(Model(tmp_path, EQUIPMENT + text).read)
