"""pandapower's transformers, with the model that pandapower gives them."""

import math

from gridsettle.readers.network.pandapower_rows import Record, Row

SIDES = ("hv", "mv", "lv")


def two_winding(row: Row, notes: list[str]) -> Record:
    """Convert a row of `trafo`. Units in parallel become one of their joint rating."""
    if row.number("tap2_pos", 0) != row.number("tap2_neutral", 0):
        raise row.refuse("a second tap changer", "Fold its position into the rated voltage.")
    if any(
        row.number(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")
    ):
        raise row.refuse("an uneven leakage impedance", "Set both leakage ratios to 0.5.")
    parallel = row.number("parallel", 1)
    return {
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
        "shift_degree": row.number("shift_degree", 0),
        "rating_factor": row.number("df", 1),
        "in_service": row.in_service,
        **_tap(row, notes),
    }


def _tap(row: Row, notes: list[str]) -> Record:
    """Return the fields of a transformer's tap changer; none if it has none."""
    if row.flag("tap_dependency_table", False) or row.flag("tap_dependent_impedance", False):
        raise row.refuse("a tap-dependent impedance", "Give it the values of its usual tap.")
    if row.get("tap_side", "") not in SIDES:
        return {}
    kind = row.get("tap_changer_type", "")
    if not kind and "tap_phase_shifter" in row.cells:  # as written before pandapower 3
        kind = "Ideal" if row.flag("tap_phase_shifter") else "Ratio"
    if kind not in ("", "Ratio", "Symmetrical", "Ideal"):
        raise row.refuse(f"a tap changer of type {kind}", "Use Ratio, Symmetrical or Ideal.")
    neutral = row.number("tap_neutral", row.number("tap_pos", 0))
    position = row.number("tap_pos", neutral)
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


def three_winding(
    row: Row, nominal_kv: dict[str, float], notes: list[str]
) -> dict[str, list[Record]]:
    """Convert a row of `trafo3w` to a star bus, at the high-voltage level, and three legs."""
    star = f"{row.name}:star"
    star_kv = nominal_kv[row.bus("hv_bus")]
    rated = [row.number(f"sn_{side}_mva") for side in SIDES]
    # Each test is between a winding and the next, on the smaller of their ratings.
    tests = []
    for winding, side in enumerate(SIDES):
        vk = row.number(f"vk_{side}_percent")
        vkr = row.number(f"vkr_{side}_percent")
        tests.append(
            complex(vkr, math.sqrt(vk**2 - vkr**2)) / min(rated[winding], rated[(winding + 1) % 3])
        )
    iron_side = row.get("loss_side", "hv")
    tap = _tap(row, notes)
    if iron_side not in SIDES:
        raise row.refuse(
            f"its iron loss at the {iron_side} point", "Set loss_side to hv, mv or lv."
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
            "shift_degree": row.number(f"shift_{side}_degree", 0),
            "in_service": row.in_service,
        }
        if tap.get("tap_side") == side:
            leg |= tap | {
                "tap_side": "hv" if is_hv else "lv",
                "tap_at_star_point": row.flag("tap_at_star_point", False),
            }
        legs.append(leg)
    return {"buses": [{"bus_id": star, "nominal_kv": star_kv}], "transformers": legs}
