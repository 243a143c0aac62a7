"""The live page's server. The run starts it, and over one connection sends it frames and reads its commands."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import pickle
import re
import secrets
import socket
import sys
import threading
from contextlib import suppress
from datetime import timedelta
from typing import Any, BinaryIO

from tornado import httpserver, locks, netutil, web

from ..processes import LOOPBACK
from ..report.markup import asset, chart_script, content_policy, render
from ..report.packing import as_json
from ..report.runs import time_axis
from .feed import FAREWELL_SECONDS, START_SECONDS
from .history import History

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")  # any port, so that it can be forwarded
_SPEEDS = (1e-6, 1e12)


class Site:
    """What the handlers share."""

    def __init__(self, run: dict[str, Any], connection: socket.socket) -> None:
        self.token = secrets.token_urlsafe(24)
        self.signals = run["signals"]
        self.history = History(self.signals, run["recording"])
        self.changed = locks.Condition()
        self.ended = asyncio.Event()
        self.open_pages: set[asyncio.Event] = set()
        self._connection = connection
        scripts = [chart_script(asset("svg_chart.js", "cosim.live"), asset("live.js", "cosim.live"))]
        self.policy = content_policy(scripts, connect="'self'") + "; frame-ancestors 'none'"
        data = as_json({"axis": time_axis([run["clock"]]), "duration": run["clock"].duration_ns / 1e9})
        parts = {"style": asset("style.css") + asset("live.css", "cosim.live"), "zoom": asset("zoom.html")}
        page = render("live.html", "cosim.live", run=run, data=data, scripts=scripts, **parts)
        self.page = page.encode(errors="replace")

    def tell(self, **command: Any) -> None:
        """Send the run a command."""
        with suppress(OSError):  # it has just ended
            self._connection.sendall(json.dumps(command).encode() + b"\n")

    def receive(self, frame: dict[str, Any]) -> None:
        """Take a frame, and wake the pages that wait for one."""
        self.history.add(frame)
        self.changed.notify_all()


class Guarded(web.RequestHandler):
    """Answers only the page itself: asked for by its secret address, under a loopback name, and from no other site."""

    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("Cross-Origin-Resource-Policy", "same-origin")
        self.set_header("Cross-Origin-Opener-Policy", "same-origin")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("X-Content-Type-Options", "nosniff")

    def prepare(self) -> None:
        headers, host = self.request.headers, self.request.headers.get("Host", "")
        # A name of another site that resolves to loopback would otherwise count as the same origin.
        local = _OWN_HOST.fullmatch(host) and headers.get("Origin", f"http://{host}") == f"http://{host}"
        if not (local and secrets.compare_digest(self.path_args[0].encode(), self.site.token.encode())):
            raise web.HTTPError(403)

    def compute_etag(self) -> None:
        return None

    def log_exception(self, typ: Any, value: BaseException | None, tb: Any) -> None:
        if not isinstance(value, web.HTTPError):
            super().log_exception(typ, value, tb)

    def write_error(self, status_code: int, **kwargs: Any) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish("Open the whole address that cosim printed.\n" if status_code == 403 else f"{self._reason}\n")


class Page(Guarded):
    """The page."""

    def get(self, token: str) -> None:
        if not self.request.path.endswith("/"):
            return self.redirect(f"{self.request.path}/")
        self.set_header("Content-Security-Policy", self.site.policy)
        self.write(self.site.page)
        return None


class Update(Guarded):
    """What is new since a page last asked. A page asks again when it is ready, so nothing queues up for a slow one."""

    async def get(self, token: str) -> None:
        site = self.site
        try:
            frame, epoch, after_ns = (int(self.get_argument(name, "-1")) for name in ("frame", "epoch", "after"))
        except ValueError:
            raise web.HTTPError(400) from None
        if frame >= site.history.frames or not site.history.frames:
            await site.changed.wait(timedelta(seconds=10))
        self.write(site.history.update(epoch, after_ns))


class Presence(Guarded):
    """A stream that a page keeps open until it has shown the end. Its one event wakes even a tab in the background."""

    def initialize(self, site: Site) -> None:
        self.site, self._left = site, asyncio.Event()

    async def get(self, token: str) -> None:
        self.site.open_pages.add(self._left)
        self.set_header("Content-Type", "text/event-stream")
        await self.site.ended.wait()
        with suppress(OSError):
            self.write("data: ended\n\n")
            await self.flush()
        await self._left.wait()

    def on_connection_close(self) -> None:
        self.site.open_pages.discard(self._left)
        self._left.set()


class Command(Guarded):
    """One of `{"paused": true}`, `{"speed": 60}` (null for as fast as possible) and `{"watch": "pv.p_kw"}`."""

    def post(self, token: str) -> None:
        # Another site's form cannot send this type, and its scripts would need a permission that is never given.
        if self.request.headers.get("Content-Type") != "application/json":
            raise web.HTTPError(415)
        try:
            ((name, value),) = json.loads(self.request.body).items()
        except (ValueError, AttributeError, RecursionError):
            raise web.HTTPError(400) from None
        is_speed = value is None or (type(value) in (int, float) and _SPEEDS[0] <= value <= _SPEEDS[1])
        if (name == "paused" and isinstance(value, bool)) or (name == "speed" and is_speed):
            self.site.tell(**{name: value})
        elif name == "watch" and isinstance(value, str) and value in self.site.signals:
            self.site.history.watch(value)
            self.site.tell(watch=self.site.history.watched)
        else:
            raise web.HTTPError(400)
        self.set_status(204)


async def _serve(connection: socket.socket, frames: BinaryIO) -> None:
    # The pickles come from the process that started this one, and from nowhere else.
    site, loop = Site(pickle.load(frames), connection), asyncio.get_running_loop()
    handlers = {"/update": Update, "/presence": Presence, "/command": Command, "/?": Page}
    routes: list[Any] = [(f"/([^/]*){path}", handler, {"site": site}) for path, handler in handlers.items()]
    application = web.Application(routes, log_function=lambda handler: None)
    sockets = netutil.bind_sockets(0, LOOPBACK)
    httpserver.HTTPServer(application, max_body_size=4096).add_sockets(sockets)
    site.tell(address=f"http://{LOOPBACK}:{sockets[0].getsockname()[1]}/{site.token}/", watch=site.history.watched)
    _give_way()

    def follow() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                loop.call_soon_threadsafe(site.receive, pickle.load(frames))
        loop.call_soon_threadsafe(site.ended.set)

    threading.Thread(target=follow, daemon=True).start()
    await site.ended.wait()
    with suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*(left.wait() for left in site.open_pages)), FAREWELL_SECONDS)


def _give_way() -> None:
    """Where this process must share a core with the run, let the run come first."""
    if hasattr(os, "nice"):
        os.nice(5)
    if sys.platform == "linux":
        with suppress(OSError):  # under this policy, being woken by a frame does not take the core from its sender
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _meet(run_port: int) -> socket.socket:
    """Print a port, and take the connection that comes to it from the run's port. Any other is dropped unread."""
    with socket.create_server((LOOPBACK, 0)) as listener:
        listener.settimeout(START_SECONDS)
        print(listener.getsockname()[1], flush=True)
        os.dup2(2, 1)  # nobody reads standard output from here on, and a panel may print
        while True:
            connection, sender = listener.accept()
            if sender == (LOOPBACK, run_port):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return connection
            connection.close()


def main() -> None:
    """Serve until the run closes its connection."""
    logging.basicConfig(format="notice: %(message)s")
    logging.getLogger("tornado.general").disabled = True  # it reports every malformed request
    with suppress(EOFError, ConnectionError, TimeoutError), _meet(int(sys.argv[1])) as connection:
        asyncio.run(_serve(connection, connection.makefile("rb")))


if __name__ == "__main__":
    main()
