"""Files that commands write."""

import contextlib
import gzip
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, cast

from kfstream.errors import UserError


def refuse_overwriting(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    """Raise if an output would replace an input or another output."""
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for path in outputs:
        if path is None or _is_special(path):
            continue
        if role := taken.get(os.path.realpath(path)):
            raise UserError(f"{'standard output' if str(path) == '-' else path} is already {role}: choose another file")
        taken[os.path.realpath(path)] = "an output"


@contextlib.contextmanager
def written(path: Path | None) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole. None and `-` are standard output.

    A name that ends in `.gz` is compressed.
    """
    piped = path is None or str(path) == "-"
    try:
        if path is None or piped:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            # A pipe or a device cannot be replaced, and is written as it is.
            with path.open("wb") if _is_special(path) else _draft_of(Path(os.path.realpath(path))) as file:
                if path.suffix.lower() == ".gz":
                    with gzip.GzipFile("", "wb", 6, file, mtime=0) as compressed:
                        yield cast(BinaryIO, compressed)
                else:
                    yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot write {'to standard output' if piped else path}: {error.strerror}") from None


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _is_special(path: Path) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)
