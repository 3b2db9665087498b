"""Starting a worker process. Light to import, so that one can be started before anything else."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence

from .threads import thread_environment

COMMAND = (sys.executable, "-P", "-m", f"{__package__}.serve")


class WorkerProcess:
    """Loads its libraries at once, then waits on ``link``. It ends when that is closed."""

    def __init__(self, command: Sequence[str] = COMMAND, threads: int = 1) -> None:
        self.recipe = (tuple(command), threads)
        self.setup: object = None
        """What it has been told to load, if anything."""
        self.link, theirs = socket.socketpair()
        with theirs:
            # In a session of its own, so that Ctrl-C reaches the daemon alone.
            self.child = subprocess.Popen(
                [*command, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env=os.environ | thread_environment(threads),
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )

    def close(self) -> None:
        self.child.kill()
        self.child.wait()
        self.link.close()
