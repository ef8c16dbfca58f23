"""Input files and the HDF5 store."""
