"""The election over HTTP. The server keeps nothing but caches, so a client may repeat any request."""

import asyncio
import contextlib
import hmac
import ipaddress
import socket
from collections.abc import Mapping
from typing import Any

import uvicorn
from anyio import to_thread
from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect
from uvicorn.protocols.http.h11_impl import H11Protocol

from openrlhf_dcrl import __version__
from openrlhf_dcrl.answers import Judge
from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.reward.client import TOKEN_VARIABLE
from openrlhf_dcrl.reward.hook import check_distinct_answers, hold_election
from openrlhf_dcrl.reward.schema import Ballot, Verdict, first_problem

# For the requests in hand. It leaves time to exit within the 10 s that `docker stop` allows.
SHUTDOWN_SECONDS = 8
REFUSALS = {
    401: "The bearer token is missing or wrong",
    413: "The body is over the size limit",
    422: "The body is not a ballot, or the ballot has too many distinct answers",
    503: "The process that compares formulas could not start, or the server is stopping; try again",
}


class Refusal(BaseModel):
    """The body of an error reply: what was wrong with the request."""

    detail: str


def _check_token(request: Request, token: str) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    # As bytes, since compare_digest raises on text outside ASCII.
    if scheme.lower() != "bearer" or not hmac.compare_digest(given.encode(), token.encode()):
        advice = f"Send the server's {TOKEN_VARIABLE} as `Authorization: Bearer TOKEN`."
        raise HTTPException(401, f"{REFUSALS[401]}. {advice}", {"WWW-Authenticate": "Bearer"})


async def _read_body(request: Request, limit: int) -> bytearray:
    too_large = HTTPException(413, f"The body is over {limit:,} bytes. Raise `dcrl serve --max-body-mb`.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    try:
        # A chunked body declares no length, so it is counted as it arrives.
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        raise HTTPException(400, "The connection closed before the body ended.") from None
    return body


def _read_ballot(body: bytearray, defaults: Mapping[str, Any]) -> Ballot:
    try:
        ballot = Ballot.model_validate_json(body)
    except ValidationError as error:
        # The place of an unknown field is its name, which is the client's own text.
        if error.errors(include_input=False)[0]["type"] == "extra_forbidden":
            raise HTTPException(422, f"body: Unknown field. The fields are {', '.join(Ballot.model_fields)}.") from None
        raise HTTPException(422, first_problem(error)) from None
    return ballot.model_copy(update={key: defaults[key] for key in defaults.keys() - ballot.model_fields_set})


def _ballot_body(defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The route reads its own body, to check the token and the size first, so FastAPI must be told the schema."""
    schema = Ballot.model_json_schema()
    for key, value in defaults.items():
        schema["properties"][key]["default"] = value
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def build_app(judge: Judge, defaults: Mapping[str, Any], token: str | None, max_body_bytes: int) -> FastAPI:
    """`defaults` stand in for the fields that a ballot leaves out."""
    # FastAPI's documentation pages load their scripts from a CDN.
    app = FastAPI(title="dcrl serve", version=__version__, docs_url=None, redoc_url=None)

    @app.get("/health")
    async def health() -> dict[str, str]:
        """Answers while the server is up. Needs no token."""
        return {"status": "ok", "version": __version__}

    @app.post(
        "/elect",
        openapi_extra=_ballot_body(defaults),
        responses={status: {"model": Refusal, "description": text} for status, text in REFUSALS.items()},
    )
    async def elect(request: Request) -> Verdict:
        """Elects one prompt's label and rewards each response. Needs the bearer token, if the server has one."""
        if token:
            _check_token(request, token)
        ballot = _read_ballot(await _read_body(request, max_body_bytes), defaults)
        try:
            # A slow formula must hold up neither /health nor a stop.
            await to_thread.run_sync(check_distinct_answers, ballot, abandon_on_cancel=True)
            return await to_thread.run_sync(hold_election, ballot, judge, abandon_on_cancel=True)
        except InputError as error:
            raise HTTPException(422, str(error)) from error
        except RunError as error:
            raise HTTPException(503, str(error)) from error
        except asyncio.CancelledError:
            raise HTTPException(503, "The server stopped before this election ended. Send it again.") from None

    return app


def check_exposure(address: str, token: str | None) -> None:
    if token and not (token.isascii() and token.isprintable() and " " not in token):
        raise InputError(f"{TOKEN_VARIABLE} must be printable ASCII without spaces, to travel in a header.")
    if not token and not ipaddress.ip_address(address).is_loopback:
        raise InputError(
            f"Other machines could reach {address}, so it needs a token. "
            f"Set {TOKEN_VARIABLE} to the same secret for the server and the trainer."
        )


def listen(host: str, port: int, token: str | None) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        # What is judged is the address that will be bound, whatever name led to it.
        check_exposure(str(address[0]), token)
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot listen on {host!r}, port {port}: {cause}. Change --host or --port.") from error


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if listener.family == socket.AF_INET6 else f"http://{host}:{port}"


def _protocol_with_deadline(seconds: float) -> type[H11Protocol]:
    """uvicorn waits for ever for a request to arrive, so idle clients could take all of the process's descriptors."""

    class Protocol(H11Protocol):
        _request_timer: asyncio.TimerHandle

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._request_timer = self.loop.call_later(seconds, self._drop_unless_answering)

        def on_response_complete(self) -> None:
            self._request_timer.cancel()
            self._request_timer = self.loop.call_later(seconds, self._drop_unless_answering)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            self._request_timer.cancel()
            super().connection_lost(exc)

        def _drop_unless_answering(self) -> None:
            if not self.cycle or self.cycle.more_body or self.cycle.response_complete:
                self.transport.abort()

    return Protocol


def serve(app: FastAPI, listener: socket.socket, request_seconds: float) -> None:
    """Returns after an interrupt, once the requests in hand are answered or given up. Their threads may still run."""
    config = uvicorn.Config(
        app,
        log_level="warning",
        http=_protocol_with_deadline(request_seconds),
        ws="none",
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
    )
    with contextlib.suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
