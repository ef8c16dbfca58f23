"""Readers of the files that other programs write: XYZ, MOL, FCIDUMP and matrices."""
