"""Propagation of a Gaussian distribution through a model's dynamics."""
