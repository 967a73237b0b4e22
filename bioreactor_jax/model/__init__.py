"""The reactor model: formulas, the reaction scheme, sensors and experiments."""
