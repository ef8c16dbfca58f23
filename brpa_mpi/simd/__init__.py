"""V applied to several vectors at once, one in each lane of the processor's SIMD registers.

All arrays here are [point, 2, lane]. V is real, so a lane carries two real vectors, as the real
and the imaginary part of one. Only the cubic exchange imports this, since numba is slow to load.
"""
