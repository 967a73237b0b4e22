"""Bytes to and from the disk: whole, versioned, and never run as code."""
