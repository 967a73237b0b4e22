"""The peers. Each is run by the Python of its own environment, and knows nothing of our library."""
