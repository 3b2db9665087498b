"""Chirps that last long enough for the Earth to turn under them."""
