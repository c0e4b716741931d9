"""Runs the command line as a user would, in a process of its own."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.waiting import wait_until

REPOSITORY = Path(__file__).resolve().parents[2]
COLD_START_S = 240
"""Enough to compile the kernels on a loaded machine."""


class Kfstream:
    """Starts `python -m kfstream ARGUMENTS`. As a context manager, it kills what is still running at the end."""

    def __init__(self, *arguments, cwd=None, env=None):
        self._folder = tempfile.TemporaryDirectory(prefix="kfstream-test-")
        folder = Path(self._folder.name)
        environment = {**os.environ, "PYTHONPATH": str(REPOSITORY), "XDG_STATE_HOME": str(folder), **(env or {})}
        with (folder / "stdout").open("wb") as stdout, (folder / "stderr").open("wb") as stderr:
            self.process = subprocess.Popen(
                [sys.executable, "-u", "-m", "kfstream", *map(str, arguments)],
                cwd=cwd or folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
            )
        self._final = None

    @property
    def stdout(self):
        return self._read("stdout")

    @property
    def stderr(self):
        return self._read("stderr")

    @property
    def output(self):
        return self.stdout + self.stderr

    @property
    def returncode(self):
        """None while it runs."""
        return self.process.poll()

    def wait_for_output(self, text, seconds=COLD_START_S):
        """Fails at once if the process ends without having printed the text."""
        wait_until(
            lambda: self.returncode is not None or text in self.output,
            seconds,
            what=lambda: f"{text!r} in:\n{self.output}",
        )
        assert text in self.output, self.output

    def wait(self, seconds=COLD_START_S):
        """Return the exit code."""
        wait_until(lambda: self.returncode is not None, seconds, what=lambda: f"an exit, after:\n{self.output}")
        return self.returncode

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        """Send SIGTERM, and return the exit code."""
        self.signal(signal.SIGTERM)
        return self.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _read(self, name):
        return self._final[name] if self._final else Path(self._folder.name, name).read_text(errors="replace")

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        self._final = {"stdout": self.stdout, "stderr": self.stderr}
        self._folder.cleanup()
        if kind is not None:
            print(self.output[-10_000:])


def run_kfstream(*arguments, cwd=None, env=None):
    """Run a command to its end. The result has `returncode`, `stdout`, `stderr` and `output`."""
    with Kfstream(*arguments, cwd=cwd, env=env) as command:
        command.wait()
    return command
