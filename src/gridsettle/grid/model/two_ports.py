"""Branches as two-port admittances, per unit on 1 MVA and each bus's nominal voltage."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from gridsettle.grid.model.balanced import Impedance, Line, Transformer

# What an Impedance is per unit of.
FILE_BASE_MVA = 100
# Less than this is no impedance, in any of the branches' units.
LEAST_IMPEDANCE = 1e-9
# A leg of a star that has none is solved with this reactance, per unit of its rating. It loses
# nothing, and at full load moves the voltage by a millionth.
STAND_IN_REACTANCE_PU = 1e-6


class TwoPort(NamedTuple):
    """I_from = ff V_from + ft V_to and I_to = tf V_from + tt V_to, both into the branch.

    `series` and `shift_rad` describe the same branch without its shunts and off-nominal ratio.
    `from_mw` and `to_mw` are about what its shunts take at each end, for a first guess.
    `ratio` is the size of the off-nominal ratio, at the from end.
    """

    ff: complex
    ft: complex
    tf: complex
    tt: complex
    series: complex = 1
    shift_rad: float = 0
    from_mw: float = 0
    to_mw: float = 0
    ratio: float = 1

    def connected(self, at_from: bool, at_to: bool) -> "TwoPort":
        """Return the two-port with its open ends eliminated.

        A branch that is open at one end still draws its charging current at the other.
        """
        if at_from and at_to:
            return self
        if at_from:
            return TwoPort(self.ff - self.ft * self.tf / self.tt, 0, 0, 0)
        if at_to:
            return TwoPort(0, 0, 0, self.tt - self.ft * self.tf / self.ff)
        return OPEN


OPEN = TwoPort(0, 0, 0, 0)


def line_two_port(line: Line, nominal_kv: float) -> TwoPort:
    """Return a pi section, with half of the line's charging at each end."""
    series = nominal_kv**2 / complex(line.r_ohm, line.x_ohm)
    shunt = nominal_kv**2 * complex(line.g_us, line.b_us) * 1e-6 / 2
    own = series + shunt
    return TwoPort(own, -series, -series, own, 1 / series, 0, shunt.real, shunt.real)


def transformer_two_port(
    transformer: Transformer, from_kv: float, to_kv: float, tap: complex
) -> TwoPort:
    """Return an ideal transformer, followed by a T section with the magnetising branch.

    `tap` is the tapped winding's voltage over its rated voltage.
    """
    if abs(transformer.vk_percent) < LEAST_IMPEDANCE:
        transformer = replace(transformer, vk_percent=100 * STAND_IN_REACTANCE_PU, vkr_percent=0)
    on_hv = transformer.tap_side == "hv"
    if transformer.tap_at_star_point:
        tap = 1 / tap
        on_hv = not on_hv
    hv_pu = transformer.hv_kv / from_kv * (abs(tap) if on_hv else 1)
    lv_pu = transformer.lv_kv / to_kv * (1 if on_hv else abs(tap))
    shift = math.radians(transformer.shift_degree) + cmath.phase(tap) * (1 if on_hv else -1)
    ratio = cmath.rect(hv_pu / lv_pu, shift)

    vkx_percent = math.sqrt(transformer.vk_percent**2 - transformer.vkr_percent**2)
    # One leg of a three-winding transformer's star is often negative.
    vkx_percent = math.copysign(vkx_percent, transformer.vk_percent)
    half = complex(transformer.vkr_percent, vkx_percent) / 200 / transformer.rated_mva * lv_pu**2
    iron_mw = transformer.iron_loss_kw / 1000
    no_load_mva = transformer.no_load_current_percent / 100 * transformer.rated_mva
    magnetising = complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0))) / lv_pu**2

    mutual = -1 / (2 * half + half * half * magnetising)
    self_admittance = -mutual * (1 + half * magnetising)
    return TwoPort(
        self_admittance / abs(ratio) ** 2,
        mutual / ratio.conjugate(),
        mutual / ratio,
        self_admittance,
        2 * half,
        shift,
        iron_mw / 2,
        iron_mw / 2,
        abs(ratio),
    )


def impedance_two_port(branch: Impedance) -> TwoPort:
    """Return an ideal transformer at the from end, followed by a pi section."""
    impedance_pu = complex(branch.r_pu, branch.x_pu)
    if abs(impedance_pu) < LEAST_IMPEDANCE:
        impedance_pu = 1j * STAND_IN_REACTANCE_PU * FILE_BASE_MVA / branch.rating_mva
    series = FILE_BASE_MVA / impedance_pu
    shift = math.radians(branch.shift_degree)
    ratio = cmath.rect(branch.ratio, shift)
    at_from = series + FILE_BASE_MVA * complex(branch.g_from_pu, branch.b_from_pu)
    at_to = series + FILE_BASE_MVA * complex(branch.g_to_pu, branch.b_to_pu)
    return TwoPort(
        at_from / branch.ratio**2,
        -series / ratio.conjugate(),
        -series / ratio,
        at_to,
        1 / series,
        shift,
        FILE_BASE_MVA * branch.g_from_pu,
        FILE_BASE_MVA * branch.g_to_pu,
        branch.ratio,
    )
