"""Measurements of accuracy and sensitivity, for the validate command."""
