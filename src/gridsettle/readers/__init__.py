"""Files as people deliver them, turned into typed tables."""
