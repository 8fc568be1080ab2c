"""Running layered circuits on a device: IBM's runtime, or any other `BackendV2`."""

from .connection import FAILED, Unreachable, cancel_job, has_failed, status_name
from .device import Device, Request, Runnable, RunSettings
from .gateway import MAX_ROUNDS, Gateway
from .leakage import Check, Checks
from .modes import Mode, is_fake, is_on_service, open_device, resolve_mode
from .timing import MAX_SECONDS, Timing

__all__ = [
    "FAILED",
    "MAX_ROUNDS",
    "MAX_SECONDS",
    "Check",
    "Checks",
    "Device",
    "Gateway",
    "Mode",
    "Request",
    "RunSettings",
    "Runnable",
    "Timing",
    "Unreachable",
    "cancel_job",
    "has_failed",
    "is_fake",
    "is_on_service",
    "open_device",
    "resolve_mode",
    "status_name",
]
