"""The errors that reach a user as a sentence instead of a traceback."""


class LabError(Exception):
    """A run, check or device failed. The message says what and how to fix it; commands exit with 1."""

    exit_status = 1


class InputError(LabError):
    """A file, flag or value cannot be used. The message names the place and the fix; commands exit with 2."""

    exit_status = 2
