"""SCADA samples."""
