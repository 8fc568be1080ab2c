"""Telling a lost connection from an answer, and waiting it out."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..messages import warn

T = TypeVar("T")

FAILED = ("ERROR", "CANCELLED")
PAUSES: tuple[float, ...] = (2, 3, 5, 10, 20, 20, 60, 60, 60, 60)
"""The seconds between tries: five minutes in all."""
POLL_SECONDS = 0.5
_BRIEFLY = 2  # The pauses that a user's own call sits through.


class Unreachable(RuntimeError):
    """The service did not answer. That says nothing about its jobs."""


def status_name(job: Any) -> str | None:
    """A job's status as the runtime spells it, whichever provider it is of."""
    status = None if job is None else job.status()
    return getattr(status, "name", status)


def is_outage(error: BaseException) -> bool:
    """Whether a call got no answer from the service, or one that says to ask again later."""
    for cause in _chain(error):
        if isinstance(code := getattr(cause, "status_code", None), int):
            is_rate_limit = code == 429 and "too many requests" in str(cause).lower()
            return code in (-1, 408) or code >= 500 or is_rate_limit
        if isinstance(cause, OSError | Unreachable):
            return True
    return False


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The runtime raises its own errors `from None`, which hides a cause but does not drop it."""
    while error is not None:
        yield error
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)


def patiently(call: Callable[[], T], *, briefly: bool = False) -> T:
    """Make a call that is safe to repeat until it is answered, or raise `Unreachable`."""
    pauses = iter(PAUSES[:_BRIEFLY] if briefly else PAUSES)
    while True:
        try:
            return call()
        except Exception as error:
            if isinstance(error, Unreachable) or not is_outage(error):
                raise
            if (pause := next(pauses, None)) is None:
                raise Unreachable(f"the service could not be reached ({error})") from error
        time.sleep(pause)


def wait_for(job: Any) -> str | None:
    """The final status of a runtime job. Each outage on the way has all the tries to itself."""
    while (status := patiently(lambda: status_name(job))) not in ("DONE", *FAILED):
        time.sleep(POLL_SECONDS)
    return status


def has_failed(job: Any) -> bool:
    """Whether the service says that the job failed. One that is out of reach has not."""
    try:
        return patiently(lambda: status_name(job), briefly=True) in FAILED
    except Exception:
        return False


def cancel_job(name: str, find: Callable[[], Any]) -> bool | None:
    """Cancel what `find` gives. True: cancelled. None: there was no need. False: it may run on."""

    def cancel() -> bool | None:
        if (job := find()) is None:
            return None
        try:
            job.cancel()
        except Exception as error:
            if (status := status_name(job)) not in ("DONE", *FAILED):
                raise
            return (status == "CANCELLED" and is_outage(error)) or None
        return True

    try:
        return patiently(cancel, briefly=True)
    except Exception as error:
        warn(f"The job {name} could not be cancelled, and may still run: {error}")
        return False
