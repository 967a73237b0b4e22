"""Model, experiment, data and result files."""
