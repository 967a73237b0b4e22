"""Error control, and landing on switches."""
