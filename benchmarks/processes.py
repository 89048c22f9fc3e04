"""Fresh processes, which run the present code or the first release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT, RELEASE = Path(__file__).resolve().parents[1], "1eee5cd"


@contextmanager
def first_release():
    """A folder from which the first release can be imported."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fesjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield folder


@contextmanager
def _started(source, *arguments):
    with (
        tempfile.TemporaryDirectory() as empty,
        subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": empty},
            cwd=empty,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as process,
    ):
        yield process
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)


def python(source, *arguments):
    """The seconds and the output of a fresh process that imports fesjax from `source`."""
    start = time.perf_counter()
    with _started(source, *arguments) as process:
        output = process.communicate()[0]
    return time.perf_counter() - start, output


@contextmanager
def on_call(source, *arguments):
    """For a script that answers each line of its input with one: a function that asks it once."""

    def ask():
        process.stdin.write(b"\n")
        process.stdin.flush()
        return process.stdout.readline()

    with _started(source, *arguments) as process:
        ask()  # the first answer says that it has imported everything
        yield ask
