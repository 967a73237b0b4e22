"""Fit parameters to data, and say how well the data determine them."""
