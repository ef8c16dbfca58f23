"""Ranks and threads: collectives, shared memory, failure, and loops that stop and resume."""
