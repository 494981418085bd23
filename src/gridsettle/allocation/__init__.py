"""Methods that share loss and network cost among connections. Arrays in, arrays out."""
