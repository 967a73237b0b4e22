"""Adaptive time stepping with error control, and the location of switches."""
