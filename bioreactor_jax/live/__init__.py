"""Watch a running reactor: read data from its files and devices, and keep a state estimate up to date."""
