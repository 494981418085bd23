"""pandapower's transformers, with the model that pandapower gives them."""

import math

from gridsettle.errors import SettlementError
from gridsettle.readers.network.pandapower_net import Net
from gridsettle.readers.network.pandapower_rows import Record, Row

SIDES = ("hv", "mv", "lv")


def two_winding(row: Row, net: Net, notes: list[str]) -> dict[str, list[Record]]:
    """Convert a row of `trafo`. Units in parallel become one of their joint rating."""
    if row.number("tap2_pos", 0) != row.number("tap2_neutral", 0):
        raise row.refuse("a second tap changer", "Fold its position into the rated voltage.")
    if any(
        row.number(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")
    ):
        raise row.refuse("an uneven leakage impedance", "Set both leakage ratios to 0.5.")
    parallel = row.positive("parallel", 1)
    transformer = {
        "branch_id": row.name,
        "from_bus": row.bus("hv_bus"),
        "to_bus": row.bus("lv_bus"),
        "rated_mva": row.number("sn_mva", 0) * parallel,
        "hv_kv": row.number("vn_hv_kv"),
        "lv_kv": row.number("vn_lv_kv"),
        "vk_percent": row.number("vk_percent"),
        "vkr_percent": row.number("vkr_percent"),
        "iron_loss_kw": row.number("pfe_kw") * parallel,
        "no_load_current_percent": row.number("i0_percent"),
        "shift_degree": _shift_degree(row, net, "shift_degree"),
        "rating_factor": row.number("df", 1),
        "in_service": row.in_service,
    }
    if row.flag("tap_dependency_table", False):
        return _with_tap_table(row, net, transformer)
    return {"transformers": [transformer | _tap(row, net, ("hv", "lv"), notes)]}


def _shift_degree(row: Row, net: Net, field: str) -> float:
    return row.number(field, 0) if net.keeps_angles else 0.0


def _with_tap_table(row: Row, net: Net, transformer: Record) -> dict[str, list[Record]]:
    """Give a transformer the ratio, angle and impedance of each step of its characteristic."""
    if row.get("tap_side") not in ("hv", "lv"):
        raise row.refuse(f"tap_side = {row.get('tap_side')}", "Use hv or lv.")
    steps = [
        {
            "branch_id": row.name,
            "position": position,
            "ratio": step.number("voltage_ratio"),
            "shift_degree": step.number("angle_deg"),
            "vk_percent": step.number("vk_percent"),
            "vkr_percent": step.number("vkr_percent"),
        }
        for position, step in net.steps_of(row, "trafo_characteristic_table").items()
    ]
    tap = {"tap_side": row.get("tap_side"), "tap_position": row.number("tap_pos")}
    return {"transformers": [transformer | tap], "tap_steps": steps}


def _tap(row: Row, net: Net, sides: tuple[str, ...], notes: list[str]) -> Record:
    """Return the fields of a transformer's tap changer; none if it has none."""
    if row.flag("tap_dependency_table", False) or row.flag("tap_dependent_impedance", False):
        raise row.refuse("a tap-dependent impedance", "Give it the values of its usual tap.")
    neutral = row.number("tap_neutral", row.number("tap_pos", 0))
    position = row.number("tap_pos", neutral)
    if row.get("tap_side", "") not in sides:
        if position != neutral:
            notes.append(
                f"{row.name} has no valid tap_side, so as in pandapower its tap is neutral."
            )
        return {}
    kind = row.get("tap_changer_type", "")
    if kind == "nan":  # how pandapower writes a three-winding unit's blank
        kind = ""
    # Before pandapower 3 every tap acted, and only two-winding units could be phase shifters.
    if not kind and (() < net.version < (3,) or "tap_phase_shifter" in row.cells):
        kind = "Ideal" if row.flag("tap_phase_shifter", False) else "Ratio"
    if kind not in ("", "Ratio", "Symmetrical", "Ideal"):
        raise row.refuse(f"a tap changer of type {kind}", "Use Ratio, Symmetrical or Ideal.")
    if not kind and position != neutral:
        notes.append(f"{row.name} has no tap_changer_type, so as in pandapower its tap is neutral.")
    return {
        "tap_side": row.get("tap_side"),
        "tap_neutral": neutral,
        "tap_position": position if kind else neutral,
        "tap_step_percent": row.number("tap_step_percent", 0),
        "tap_step_degree": row.number("tap_step_degree", 0),
        "tap_shifts_phase_only": kind == "Ideal",
    }


def three_winding(row: Row, net: Net, notes: list[str]) -> dict[str, list[Record]]:
    """Convert a row of `trafo3w` to a star bus, at the high-voltage level, and three legs."""
    star = f"{row.name}:star"
    star_kv = net.bus_kv(row, "hv_bus")
    rated = [row.positive(f"sn_{side}_mva") for side in SIDES]
    # Each test is between a winding and the next, on the smaller of their ratings.
    tests = []
    for winding, side in enumerate(SIDES):
        vk = row.number(f"vk_{side}_percent")
        vkr = row.number(f"vkr_{side}_percent")
        if abs(vkr) > abs(vk):
            raise SettlementError(
                f"{row.name} has vkr_{side}_percent above vk_{side}_percent.",
                "Give it the values of its nameplate.",
            )
        tests.append(
            complex(vkr, math.sqrt(vk**2 - vkr**2)) / min(rated[winding], rated[(winding + 1) % 3])
        )
    iron_side = row.get("loss_side", str(net.options.get("trafo3w_losses", "hv")).lower())
    tap = _tap(row, net, SIDES, notes)
    if iron_side not in SIDES:
        raise row.refuse(
            f"its iron loss at the {iron_side} point",
            "Set loss_side or trafo3w_losses to hv, mv or lv.",
        )

    legs = []
    for winding, side in enumerate(SIDES):
        is_hv = side == "hv"
        # A leg has half of its winding's two tests, less the third.
        percent = (tests[winding] + tests[winding - 1] - tests[winding - 2]) / 2 * rated[winding]
        leg = {
            "branch_id": f"{row.name}:{side}",
            "part_of": row.name,
            "from_bus": row.bus("hv_bus") if is_hv else star,
            "to_bus": star if is_hv else row.bus(f"{side}_bus"),
            "rated_mva": rated[winding],
            "hv_kv": row.number("vn_hv_kv"),
            "lv_kv": row.number(f"vn_{side}_kv"),
            "vk_percent": math.copysign(abs(percent), percent.imag),
            "vkr_percent": percent.real,
            "iron_loss_kw": row.number("pfe_kw") * (side == iron_side),
            "no_load_current_percent": row.number("i0_percent") * (side == iron_side),
            "shift_degree": _shift_degree(row, net, f"shift_{side}_degree"),
            "in_service": row.in_service,
        }
        if tap.get("tap_side") == side:
            leg |= tap | {
                "tap_side": "hv" if is_hv else "lv",
                "tap_at_star_point": row.flag("tap_at_star_point", False),
            }
        legs.append(leg)
    return {"buses": [{"bus_id": star, "nominal_kv": star_kv}], "transformers": legs}
