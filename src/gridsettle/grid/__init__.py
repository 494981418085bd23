"""Network models, AC power flow and sensitivities. Arrays in, arrays out."""
