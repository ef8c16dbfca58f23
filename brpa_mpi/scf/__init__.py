"""The self-consistent cycle and the table of methods."""
