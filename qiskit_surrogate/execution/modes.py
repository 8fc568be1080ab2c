"""Choosing the route to a device."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from qiskit.providers import BackendV2

from .backend import BackendDevice
from .device import Device, RunSettings


class Mode(NamedTuple):
    """A backend, and the runtime's `Session` or `Batch` in which it is used, if any."""

    backend: BackendV2
    session: Any = None


def resolve_mode(mode: Any) -> Mode:
    """Read `mode` as the runtime's primitives do: an open `with Session(...)` block counts."""
    # Without the runtime imported, `mode` cannot be one of its objects.
    runtime = sys.modules.get("qiskit_ibm_runtime")
    if runtime and isinstance(mode, runtime.Session | runtime.IBMBackend | None):
        try:
            executor = runtime.Executor(mode)
        except ValueError:
            if mode is not None:
                raise
        else:
            return Mode(executor.backend(), executor.mode)
    if not isinstance(mode, BackendV2):
        raise TypeError(
            f"mode must be a backend (BackendV2), a Session or a Batch, not {mode!r}. For a "
            "simulation, give LayeredNoiseBackend(noise_model) or AerSimulator()."
        )
    return Mode(mode)


def open_device(mode: Mode, settings: RunSettings) -> Device:
    """IBM's devices and fake backends go through the runtime, and so does Aer in a session."""
    if runtime := sys.modules.get("qiskit_ibm_runtime"):
        from qiskit_aer import AerSimulator
        from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

        # The runtime's local mode would ignore the `run` method of any other backend.
        if isinstance(mode.backend, runtime.IBMBackend | FakeBackendV2) or (
            mode.session is not None and isinstance(mode.backend, AerSimulator)
        ):
            from .runtime import RuntimeDevice

            return RuntimeDevice(mode.backend, mode.session, settings)
    return BackendDevice(mode.backend, settings)
