"""Makes a changed config ready beside the running one, which it then replaces whole or not at all."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Final, NamedTuple, TypeVar

from kfstream.config import Config, load_config
from kfstream.engine import Engine
from kfstream.formats.decoder import Decoder
from kfstream.model import GroupModel, build_models

Result = TypeVar("Result")

WATCH_INTERVAL_S: Final = 1.0
_NEED_A_RESTART: Final = (
    ("mqtt",),
    ("http", "listen"),
    ("kafka",),
    ("state_dir",),
    ("clock",),
    ("output", "mqtt"),
    ("output", "max_queued"),
)


class Prepared(NamedTuple):
    config: Config
    models: dict[str, GroupModel]
    decoder: Decoder
    engine: Engine


def prepare(running: Config, config: Config | None = None) -> Prepared:
    """Read the running config's file again, unless given its successor. Slow, and touches nothing that is in use."""
    if config is None:
        assert running.path is not None
        config = load_config(running.path)
    for keys in _NEED_A_RESTART:
        if _setting(running, keys) != _setting(config, keys):
            raise config.error(keys, "has changed, and that needs a restart")
    models = build_models(config)
    engine = Engine(config, models)
    engine.compile()
    return Prepared(config, models, Decoder(config), engine)


def in_background(work: Callable[[], Result]) -> asyncio.Future[Result]:
    """Run in a thread that does not hold up an exit: a compile cannot be interrupted."""
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="compile", daemon=True).start()
    return asyncio.wrap_future(future)


async def watch(path: Path, changed: Callable[[], None]) -> None:
    """Call `changed` once the file has changed and then been left alone, as one half written is not.

    It looks rather than listens, which also works for swapped links, bind mounts and network folders.
    """
    known = previous = _stamp(path)
    while True:
        await asyncio.sleep(WATCH_INTERVAL_S)
        present = _stamp(path)
        if present is not None and present == previous != known:
            known = present
            changed()
        previous = present


def _stamp(path: Path) -> tuple[int, ...] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _setting(config: Config, keys: tuple[str, ...]) -> object:
    value: object = config
    for key in keys:
        value = getattr(value, key)
    return value
