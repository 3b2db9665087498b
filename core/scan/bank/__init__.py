"""Template banks."""
