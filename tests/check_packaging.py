"""Installs the last commit as users would, and runs it from another folder with the install read-only.

    make test-package

It makes two whole environments, so it takes minutes and is not among the tests.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from tests.support.brokers import any_broker
from tests.support.client import Client
from tests.support.process import COLD_START_S, REPOSITORY
from tests.support.waiting import wait_until

CONFIG = """
mqtt: {url: "${BROKER}"}
http: {listen: 0}
streams:
  rooms:
    model: {preset: level, sensor_std: 0.1, process_std: 0.01}
    step: 100ms
    sources: [{topic: "home/{room}", fields: {value: $}}]
"""


def pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", *arguments], check=True, env=environment())


def environment(**more):
    ours = ("PYTHONPATH", "KFSTREAM_CACHE_DIR", "XDG_CACHE_HOME", "XDG_STATE_HOME")
    return {name: value for name, value in os.environ.items() if name not in ours} | more


def make_read_only(folder):
    """Return the words to put before a command, so that it cannot write to the folder."""
    if os.geteuid() != 0:
        subprocess.run(["chmod", "-R", "a-w", folder], check=True)
        return []
    # Root ignores file modes, so it gets a read-only mount that only the command sees.
    return ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', folder]


@contextlib.contextmanager
def running(command, home, **variables):
    """Give the process, and a function that returns its output so far."""
    log = home / "output"
    with log.open("wb") as output:
        env = environment(HOME=str(home), **variables)
        process = subprocess.Popen(command, cwd=home, env=env, stdout=output, stderr=output)
    try:
        yield process, log.read_text
    except BaseException:
        print(log.read_text())
        raise
    finally:
        process.kill()
        process.wait()


def check_demo(kfstream, home):
    with running([*kfstream, "demo", "--duration", "5"], home) as (demo, output):
        wait_until(lambda: "L/s" in output() or demo.poll() is not None, COLD_START_S, what="the demo's estimates")
        page = re.search(r"Page: +(\S+)", output())[1]
        for path in ("/", "/page.js", "/page.css"):
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page + path, timeout=30) as answer:
                assert len(answer.read()) > 100, path
        assert demo.wait(60) == 0


def check_daemon(kfstream, home):
    (home / "rooms.yaml").write_text(CONFIG)
    with (
        any_broker(home / "broker") as broker,
        Client(broker, "kfstream/#") as client,
        running([*kfstream, "run", "rooms.yaml"], home, BROKER=broker.url) as (daemon, _),
    ):
        client.wait_for("kfstream/status/#", seconds=COLD_START_S)
        client.publish("home/hall", "21.5")
        assert client.wait_for("kfstream/estimate/rooms/hall")[0].json["state"] == {"value": 21.5}
        daemon.terminate()
        assert daemon.wait(60) == 0


def check(name, requirement, folder):
    began = time.monotonic()
    install, home = folder / name, folder / f"{name} home"
    home.mkdir()
    subprocess.run([sys.executable, "-m", "venv", install], check=True)
    pip(install / "bin/python", "install", requirement)
    prefix = make_read_only(install)
    assert subprocess.run([*prefix, "touch", install / "probe"], capture_output=True).returncode != 0
    check_demo([*prefix, install / "bin/kfstream"], home)
    check_daemon([*prefix, install / "bin/kfstream"], home)
    assert list(home.rglob("kernels-*/*.nbc")), "the compiled kernels were not kept in the user's cache"
    print(f"{name}: the demo and the daemon ran from a read-only install ({time.monotonic() - began:.0f} s)")


def main():
    # Older releases of pip refuse a URL with no host in a requirement.
    source = REPOSITORY.as_uri().replace("file://", "git+file://localhost")
    with tempfile.TemporaryDirectory(prefix="kfstream-package-") as name:
        folder = Path(name)
        pip(sys.executable, "wheel", "--no-deps", "--wheel-dir", folder, source)
        check("wheel", f"{next(folder.glob('kfstream-*.whl'))}[demo]", folder)
        check("git", f"kfstream[demo] @ {source}", folder)


if __name__ == "__main__":
    main()
