"""Step 1 of docs/theory.md: sums over occupied-virtual pairs, which make the polarisability."""
