"""Monthly loss and use-of-network settlement from meter and SCADA data."""
