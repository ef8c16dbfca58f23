"""Quadratures and interpolation in energy, frequency and imaginary time."""
