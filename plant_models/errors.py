"""The two kinds of error that every package reports to users."""


class InputError(ValueError):
    """A file, option or value is wrong. The command exits with status 2."""


class RunError(RuntimeError):
    """The input was fine, but the work failed. The command exits with status 1."""


def error_text(error: BaseException) -> str:
    """Our own errors are written for users. Any other needs its type to make sense."""
    return str(error) if isinstance(error, InputError | RunError) else repr(error)
