"""The readings of the channels: how each method moves paths across an interval."""
