"""The one error that is the user's to fix."""


class InputError(Exception):
    """Bad input or settings. The message names the cause, the evidence and the fix."""
