"""The exchange on localised orbitals, each with a small virtual space of its own."""
