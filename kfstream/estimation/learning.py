"""Noise that is learnt from the samples: all of it for `model: auto`, each sensor's for `adapt: true`."""

from kfstream.estimation.spec import Learning


def learnt_size(learning: Learning, m: int) -> int:
    """Return the length of the vector in which a stream with m measurements keeps what it has learnt."""
    return {Learning.NONE: 0, Learning.SENSOR: 2 * m, Learning.AUTO: 128}[learning]
