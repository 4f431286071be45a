"""Compiling kernels in a second process, since numba compiles only one at a time in each.

The other process leaves them in the cache. If it fails, each is compiled here when it is called, as ever.
"""

import pickle
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from bayesmap.linalg.compiler import signature_to_compile
from bayesmap.machine import available_cores

_PROGRAM = """
import gc, os, pickle, pkgutil, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
for name, signature in pickle.load(sys.stdin.buffer):
    pkgutil.resolve_name(name).compile(signature)
os._exit(0)  # Tidying up would keep the first process waiting.
"""


@contextmanager
def compiling(examples: Mapping[Any, tuple[object, ...]]) -> Iterator[None]:
    """While the block runs, compile kernels for arguments like these. Wait for them at its end."""
    wanted = [
        (f"{kernel.__module__}:{kernel.__name__}", signature)
        for kernel, own in examples.items()
        if (signature := signature_to_compile(kernel, *own))
    ]
    other = None
    if wanted and available_cores() > 1 and not getattr(sys, "frozen", False):
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            other = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
            )
            assert other.stdin is not None
            with other.stdin:
                other.stdin.write(pickle.dumps(sys.path) + pickle.dumps(wanted))
    try:
        yield
    except BaseException:
        if other is not None:
            other.kill()
        raise
    finally:
        if other is not None:
            other.wait()
