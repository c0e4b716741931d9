"""The errors that a user can mend."""


class UserError(ValueError):
    """A bad config, file or call. Its text names the cause, and is shown with no traceback."""
