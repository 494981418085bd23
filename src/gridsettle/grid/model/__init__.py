"""Networks as their files describe them, and as admittance matrices."""
