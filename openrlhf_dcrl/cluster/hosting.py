"""Ray actors whose real class is imported only inside them, so the driver loads neither vLLM nor Megatron."""

import gc
import importlib
import sys
from typing import Any

import ray


class _Host:
    _guest: Any = None

    def create(self, path: str, *args: Any) -> None:
        """Not done by the constructor, whose errors Ray reports only as the actor's death."""
        module, name = path.split(":")
        # Imports make millions of objects that live for good, and every collection would walk them again.
        gc.disable()
        kind = getattr(importlib.import_module(module), name)
        gc.freeze()
        gc.enable()
        self._guest = kind(*args)

    def call(self, method: str, *args: Any) -> Any:
        # Ray's own title would say only "call"; this shows in `ps` what a stuck process is doing.
        ray._raylet.setproctitle(f"ray::{type(self).__name__}.{method}")
        try:
            return getattr(self._guest, method)(*args)
        finally:
            sys.stdout.flush()

    def ping(self) -> str:
        """The GPUs that Ray gave this process."""
        return ",".join(map(str, ray.get_gpu_ids()))


def host(role: str, *bases: type) -> Any:
    """The remote class; `role` names its processes in `ps` and in the log."""
    return ray.remote(type(role, (_Host, *bases), {}))
