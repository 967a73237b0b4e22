"""Watch a running reactor: take in what its files and devices give, and keep an estimate current."""
