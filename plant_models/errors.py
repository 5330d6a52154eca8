"""The two kinds of error that every package reports to users."""


class InputError(ValueError):
    """A file, option or value is wrong. The command exits with status 2."""


class RunError(RuntimeError):
    """The input was fine, but the work failed. The command exits with status 1."""


USERS_FAILURES = (Exception, SystemExit)
"""What to catch around a user's code. Its `sys.exit()` is a failure, and must not end our work."""


def error_text(error: BaseException) -> str:
    """Our own errors are written for users. Any other needs its type to make sense."""
    return str(error) if isinstance(error, InputError | RunError) else repr(error)
