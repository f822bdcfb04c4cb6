"""H-infinity output feedback."""
