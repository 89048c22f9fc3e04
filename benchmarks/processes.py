"""Fresh processes, and workers that give a peer as many cores as fesjax has."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits


def python(*arguments):
    """The seconds and the output of a fresh process with an empty cache."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        command, variables = [sys.executable, *map(str, arguments)], {"XDG_CACHE_HOME": empty}
        output = subprocess.check_output(command, env=os.environ | variables, cwd=empty)
    return time.perf_counter() - start, output


def workers(count):
    """For a peer that holds Python's lock. Each has one thread of BLAS, and is started at once."""
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _one_thread)
    list(pool.map(time.sleep, [1] * count))
    return pool


def _one_thread():
    threadpool_limits(1)
