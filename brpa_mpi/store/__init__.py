"""What a run writes: HDF5 results and checkpoints, and the table of a scan."""
