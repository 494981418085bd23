"""Power flows, the energy balance and sensitivities."""
