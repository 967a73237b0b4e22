"""How a Gaussian law moves with a model."""
