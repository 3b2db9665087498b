"""Timings of each stage beside its peer, for the bench command."""
