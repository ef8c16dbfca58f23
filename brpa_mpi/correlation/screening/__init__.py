"""Step 2 of docs/theory.md: the screening, and the amplitudes and direct energy that follow."""
