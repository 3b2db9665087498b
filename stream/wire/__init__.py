"""Strain as bytes: Arrakis's Arrow batches and LLDD's sliced frames."""
