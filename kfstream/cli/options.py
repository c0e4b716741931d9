"""Reading the values of options."""

from kfstream.errors import UserError


def duration_option(name: str, written: str) -> int:
    """Return nanoseconds, above zero."""
    from kfstream.config import parse_duration

    try:
        duration_ns = parse_duration(written)
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
    if duration_ns == 0:
        raise UserError(f"{name}: must be longer than zero")
    return duration_ns
