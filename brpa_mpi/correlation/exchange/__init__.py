"""Step 3 of docs/theory.md: the exchange. Each algorithm has a file, with its own cost."""
