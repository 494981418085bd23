"""Power flows and their sensitivities."""
