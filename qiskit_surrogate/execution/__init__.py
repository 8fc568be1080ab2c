"""Running layered circuits on a device: IBM's runtime, or any other `BackendV2`."""

from .device import Device, Request, Runnable, RunSettings
from .modes import Mode, open_device, resolve_mode

__all__ = ["Device", "Mode", "Request", "RunSettings", "Runnable", "open_device", "resolve_mode"]
