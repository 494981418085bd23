"""What runs any stage. It knows no stage by name."""
