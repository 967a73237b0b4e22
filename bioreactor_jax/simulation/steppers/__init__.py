"""The steppers: how each method interprets the channels and moves paths across an interval."""
