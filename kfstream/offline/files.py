"""Files that commands write."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from kfstream.errors import UserError


def refuse_overwriting(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    """Raise if an output would replace an input or another output."""
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for path in outputs:
        if path is None or (os.path.exists(path) and not os.path.isfile(path)):
            continue
        if role := taken.get(os.path.realpath(path)):
            raise UserError(f"{'standard output' if str(path) == '-' else path} is already {role}: choose another file")
        taken[os.path.realpath(path)] = "an output"


@contextlib.contextmanager
def written(path: Path | None) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole. None and `-` are standard output."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    # A pipe or a device cannot be replaced, and is written as it is.
    special = os.path.exists(path) and not os.path.isfile(path)
    target = Path(os.path.realpath(path))
    draft = path if special else target.parent / f".{target.name[:100]}.{os.getpid()}.part"
    try:
        with draft.open("wb") as file:
            yield file
        if not special:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not special:
            with contextlib.suppress(OSError):
                draft.unlink()
