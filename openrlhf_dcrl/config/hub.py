"""Reading from the Hugging Face hub where it can be reached, and from its cache where it cannot.

The hub's client sets no time-out of its own, so on a node without internet each look-up would wait for minutes.
"""

import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from openrlhf_dcrl.errors import InputError

# Internal: the launcher sets it for a job whose model and data the login node has fetched.
FETCHED_VARIABLE = "DCRL_FETCHED"
ANSWER_SECONDS = 15

Kind = Literal["model", "dataset"]
_silent_endpoints: set[str] = set()


def _ask(url: str) -> str | None:
    import httpx
    from huggingface_hub.utils import build_hf_headers, get_session

    try:
        response = get_session().get(url, headers=build_hf_headers(), timeout=2 * ANSWER_SECONDS)
    except httpx.ProxyError as error:
        return f"the proxy refused: {error}"
    except (httpx.HTTPError, OSError) as error:
        return str(error) or type(error).__name__
    # The hub explains its own refusals in these headers.
    from_hub = "x-error-code" in response.headers or "x-error-message" in response.headers
    if response.status_code in (403, 407) and not from_hub:
        return f"a proxy or firewall answered {response.status_code} {response.reason_phrase}"
    return None


def outage(kind: Kind, name: str) -> str | None:
    """Why the hub cannot be asked about `name`, or None if it answers."""
    from huggingface_hub import constants

    if constants.HF_HUB_OFFLINE:
        return "HF_HUB_OFFLINE is set"
    if (endpoint := constants.ENDPOINT) not in _silent_endpoints:
        # A socket's time-out would count anew for each of the hub's addresses, and not at all for DNS.
        answers: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        threading.Thread(target=lambda: answers.put(_ask(f"{endpoint}/api/{kind}s/{name}")), daemon=True).start()
        with suppress(queue.Empty):
            return answers.get(timeout=ANSWER_SECONDS)
        _silent_endpoints.add(endpoint)
    return f"no answer within {ANSWER_SECONDS} s"


@contextmanager
def _cache_only() -> Iterator[None]:
    """Not by the environment variable, which is read once and would also bind users' own reward code."""
    from huggingface_hub import constants

    configs: list[Any] = [constants, *filter(None, [sys.modules.get("datasets.config")])]
    before = [config.HF_HUB_OFFLINE for config in configs]
    for config in configs:
        config.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        for config, offline in zip(configs, before, strict=True):
            config.HF_HUB_OFFLINE = offline


def from_hub[T](kind: Kind, name: str, load: Callable[[], T]) -> T:
    """Calls `load`, which uses the hub's client or an already imported `datasets`.

    Where the hub answers, `load`'s own errors pass through. Elsewhere the cache serves, or InputError is raised.
    """
    if datasets_config := sys.modules.get("datasets.config"):
        vars(datasets_config)["HF_UPDATE_DOWNLOAD_COUNTS"] = False  # It would report each load to another host.
    if os.environ.get(FETCHED_VARIABLE):
        # A failure here means that this node sees another cache than the login node, and is met again below.
        with suppress(Exception), _cache_only():
            return load()
    if not (reason := outage(kind, name)):
        return load()
    try:
        with _cache_only():
            return load()
    except Exception as error:  # A missing or partial copy raises many kinds.
        from huggingface_hub import constants

        raise InputError(
            f"The hub cannot be reached from this machine ({reason}), and the cache in {constants.HF_HOME} has no "
            f"whole copy of the {kind} {name}. Fetch it where there is internet, with HF_HOME on a file system that "
            "this machine sees, or give the path of a local copy."
        ) from error
