"""Masses, aligned spins and tides: a fast model of their posterior, and proposals for it."""
