"""One worker process on this machine, replaced if it dies, hangs or keeps failing."""

import queue
import socket
import subprocess
import threading
from collections.abc import Sequence

import structlog

from ...core.errors import InputError
from ..storage.packing import pack
from .jobs import GIVE_WAY, Answer, Job, Setup, receive, send
from .process import WorkerProcess

log = structlog.get_logger()
_START_TIMEOUT_S = 900.0
_RESTART_PAUSE_S = 1.0
_MAX_FAILED_JOBS = 2
"""In a row. An error on a GPU spoils all later work of its process."""
_MAX_FAILED_STARTS = 3
"""In a row, for a caller with no time-out, which would otherwise wait for ever."""


def _suits(spare: WorkerProcess, recipe: tuple[Sequence[str], int], setup: Setup) -> bool:
    return spare.recipe == recipe and (spare.setup is None or pack(spare.setup) == pack(setup))


class LocalWorker:
    """A thread does the talking, so that a stuck process can never hold up the caller."""

    def __init__(
        self,
        setup: Setup,
        threads: int,
        timeout_s: float | None,
        wake: threading.Event,
        command: Sequence[str],
        spare: WorkerProcess | None = None,
    ) -> None:
        self._setup, self._timeout_s, self._wake = setup, timeout_s, wake
        self._recipe = (tuple(command), threads)
        if spare is not None and not _suits(spare, self._recipe, setup):
            spare.close()
        self._jobs: queue.Queue[Job] = queue.Queue()
        self._answers: queue.Queue[Answer] = queue.Queue()
        self._ready, self._closing = threading.Event(), threading.Event()
        self._started = self._busy = False
        self._fatal: Exception | None = None
        self._failed_starts = self._failed_jobs = 0
        self._process = spare
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)
        self._thread.start()

    def wait_ready(self, timeout_s: float) -> bool:
        """Raises if the very first process could not start, as no later one would either."""
        if not self._ready.wait(timeout_s) and self._fatal is not None:
            raise self._fatal
        return self.ready

    @property
    def ready(self) -> bool:
        return self._ready.is_set()

    @property
    def idle(self) -> bool:
        return self.ready and not self._busy

    def submit(self, job: Job) -> None:
        self._busy = True
        self._jobs.put(job)

    def interrupt(self) -> None:
        if self.ready and self._process is not None:
            self._process.child.send_signal(GIVE_WAY)

    def answers(self) -> list[Answer]:
        if self._fatal is not None:
            raise self._fatal
        answers = [self._answers.get() for _ in range(self._answers.qsize())]
        self._busy = self._busy and not answers
        return answers

    def close(self) -> None:
        self._closing.set()
        while self._thread.is_alive():
            if self._process is not None:
                self._process.child.kill()
            self._thread.join(0.05)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._live_one_life()
            except (OSError, InputError) as error:
                if self._closing.is_set():
                    return
                hopeless = self._timeout_s is None and self._failed_starts >= _MAX_FAILED_STARTS
                if hopeless or not self._started:
                    died = RuntimeError(f"the inference worker did not start: {error}")
                    self._fatal = error if isinstance(error, InputError) else died
                    return
                log.error("inference worker lost; starting another", cause=str(error))
                self._closing.wait(_RESTART_PAUSE_S)
            except Exception as error:  # raised again on the main thread
                self._fatal = error
                return

    def _live_one_life(self) -> None:
        self._failed_starts += 1
        if self._process is None or self._process.child.poll() is not None:
            self._process = WorkerProcess(*self._recipe)
        link, process = self._process.link, self._process.child
        try:
            link.settimeout(_START_TIMEOUT_S)
            if self._process.setup is None:
                send(link, self._setup)
            if isinstance(reply := receive(link), str):
                raise InputError(reply)
            log.info(
                "inference worker ready", pid=process.pid, device=self._setup.device, **reply or {}
            )
            link.settimeout(self._timeout_s)
            self._started, self._failed_starts, self._failed_jobs = True, 0, 0
            self._ready.set()
            while not self._closing.is_set():
                self._pass_on_one_job(link, process)
        finally:
            self._ready.clear()
            self._process.close()

    def _pass_on_one_job(self, link: socket.socket, process: subprocess.Popen[bytes]) -> None:
        try:
            job = self._jobs.get(timeout=0.1)
        except queue.Empty:
            if process.poll() is not None:
                raise ConnectionError(f"it ended with status {process.returncode}") from None
            return
        try:
            send(link, job)
            answer = receive(link)
            self._failed_jobs = self._failed_jobs + 1 if answer.failure else 0
            end = "it keeps failing its jobs" if self._failed_jobs >= _MAX_FAILED_JOBS else None
        except (OSError, InputError) as error:
            end = f"the worker died or hung: {error}"
            answer = Answer(job.name, failure=end, worker_lost=True)
        if end:
            self._ready.clear()  # before the answer, upon which the next job comes
        self._answers.put(answer)
        self._wake.set()
        if end:
            raise ConnectionError(end)
