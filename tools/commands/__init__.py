"""One module for each sub-command of ``chirpwatch``."""
