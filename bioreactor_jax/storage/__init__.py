"""Read and write files. They are written whole, carry a format version, and are never run as code."""
