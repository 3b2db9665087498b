"""Inference in another process, so that the scan never waits for it."""
