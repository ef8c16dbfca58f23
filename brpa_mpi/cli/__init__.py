"""The brpa command."""
