"""The errors that callers are expected to handle."""


class InputError(ValueError):
    """A file, setting or message is unusable. The text is one line naming it and the cause."""


class NoUsableData(RuntimeError):
    """The strain at hand holds too little of the signal's band to analyse."""
