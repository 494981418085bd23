"""Methods that share loss and network cost among users. Arrays in, arrays out."""
