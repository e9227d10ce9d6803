"""Ending a process with the one that started it, however that one ends.

The starter holds a lock on a file and the others wait for it. The kernel frees the lock even after `kill -9`.
"""

import fcntl
import os
import signal
import threading
import time
from pathlib import Path

from cellcache.errors import CellcacheError

_GRACE_SECONDS = 20


def follow_lifeline(path: Path) -> None:
    """From now on, send this process SIGTERM as soon as nobody holds the file's lock."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise CellcacheError(f"cannot open the lifeline {path}: {error.strerror}") from error

    def wait() -> None:
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        os.close(descriptor)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=wait, name="lifeline", daemon=True).start()
