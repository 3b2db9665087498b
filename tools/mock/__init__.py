"""The parts of ``chirpwatch simulate``."""
