"""Running layered circuits on a device: IBM's runtime, or any other `BackendV2`."""

from .device import FAILED, Device, Request, Runnable, RunSettings, status_name
from .modes import Mode, open_device, resolve_mode

__all__ = [
    "FAILED",
    "Device",
    "Mode",
    "Request",
    "RunSettings",
    "Runnable",
    "open_device",
    "resolve_mode",
    "status_name",
]
