"""The two kinds of error that reach a user as a message rather than a traceback."""


class EvencellError(Exception):
    """The work could not be done. Exit status 1."""

    exit_status = 1


class InputError(EvencellError):
    """A file, name or option from the user is wrong. Exit status 2."""

    exit_status = 2
