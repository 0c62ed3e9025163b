"""Time limits and Ctrl-C, for solvers that the host steps."""

import contextlib
import contextvars
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

from jaxja.status import Status

cancelled = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)
"""In a worker thread, it is set once nobody waits for the result, as after a Ctrl-C."""


@dataclasses.dataclass
class Clock:
    limit: float
    deadline: float
    interrupted: bool = False

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def grant(self, seconds: float) -> None:
        """Leave at least this much time, or the whole limit if that is less."""
        self.deadline = max(self.deadline, time.monotonic() + min(seconds, self.limit))

    def stop(self) -> Status | None:
        """The reason to stop now, if there is one."""
        if self.interrupted or ((event := cancelled.get()) and event.is_set()):
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.remaining <= 0 else None


def countdown(time_limit: float | None) -> Callable[[], float | None]:
    """A function that gives what is left of a limit, so that reading the input counts too."""
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be at least 0, not {time_limit}")
    start = time.monotonic()
    return lambda: time_limit and max(time_limit - (time.monotonic() - start), 0.0)


@contextlib.contextmanager
def running_clock(time_limit: float | None, catch_interrupt: bool = True) -> Iterator[Clock]:
    """Within this block the first Ctrl-C asks for a stop, and a second one raises as usual."""
    limit = math.inf if time_limit is None else time_limit
    clock = Clock(limit, time.monotonic() + limit)
    usual = signal.default_int_handler
    if (
        not catch_interrupt
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not usual
    ):
        yield clock
        return

    def ask_to_stop(*_: object) -> None:
        clock.interrupted = True
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, ask_to_stop)
    try:
        yield clock
    finally:
        signal.signal(signal.SIGINT, usual)
