"""Validation, estimation and editing of meter, price and SCADA series."""
