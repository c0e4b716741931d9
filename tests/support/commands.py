"""Runs a command in the test's own process, which saves starting Python and loading the kernels again."""

import contextlib
import csv
import io
import subprocess
import sys
from unittest import mock

from kfstream.cli.app import main


def call(*arguments, expect=0):
    """Return the `CompletedProcess` of `kfstream ARGUMENTS`, having checked its exit code."""
    command, code = ["kfstream", *map(str, arguments)], 0
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with (
        mock.patch.object(sys, "argv", command),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
    ):
        try:
            main()
        except SystemExit as end:
            code = end.code
    assert code == expect, stderr.getvalue()
    return subprocess.CompletedProcess(command, code, stdout.buffer.getvalue().decode(), stderr.getvalue())


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))
