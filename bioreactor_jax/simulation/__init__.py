"""The timeline, the steppers, and ensembles of paths."""
