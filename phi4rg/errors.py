"""The error that the command line reports without a traceback."""


class UserError(ValueError):
    """Bad input or an unusable file. The message names the cause and the fix."""
