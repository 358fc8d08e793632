"""The playground over HTTP, for this machine's own browser and no one else."""

import secrets
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from gaussbp.visual.play.document import page
from gaussbp.visual.play.session import LONGEST, Session

MOST_CONNECTIONS = 32

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Server(socketserver.ThreadingTCPServer):
    """It listens on loopback. Its one path is a random token, which other users cannot guess."""

    daemon_threads, request_queue_size = True, 2 * MOST_CONNECTIONS
    allow_reuse_address = sys.platform != "win32"  # there, it would let two servers share a port

    def __init__(self, session: Session, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        port = self.server_address[1]
        self.session, self.page = session, page("server").encode()
        self.path = f"/{secrets.token_urlsafe(24)}/"
        self.url = f"http://127.0.0.1:{port}{self.path}"
        self.hosts = {f"{host}:{port}".removesuffix(":80") for host in ("127.0.0.1", "localhost")}
        self._room = threading.BoundedSemaphore(MOST_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 20, True

    def do_GET(self) -> None:
        if self._is_allowed(needs_origin=False):
            self._reply(HTTPStatus.OK, self.server.page, "text/html")

    def do_POST(self) -> None:
        if not self._is_allowed(needs_origin=True):
            return
        length = self.headers.get("Content-Length", "")
        if self.headers.get_content_type() != "application/json":
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send JSON.")
        elif not (length.isascii() and length.isdecimal()) or "Transfer-Encoding" in self.headers:
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "Give the request's length.")
        elif len(length) > 9 or int(length) > LONGEST:
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"The limit is {LONGEST:,} bytes.")
        else:
            answer = self.server.session.answer(self.rfile.read(int(length)))
            self._reply(HTTPStatus.OK, answer.encode(), "application/json")

    def _is_allowed(self, *, needs_origin: bool) -> bool:
        # Another site's page can reach this port: under its own host name, or from its own origin.
        host, origin = self.headers.get("Host"), self.headers.get("Origin")
        path = self.path.partition("?")[0].encode("utf-8", "replace")
        if host not in self.server.hosts or (
            origin != f"http://{host}" and (needs_origin or origin is not None)
        ):
            self._refuse(HTTPStatus.FORBIDDEN, "Only the playground's own page may ask.")
        elif not secrets.compare_digest(path, self.server.path.encode()):
            self._refuse(HTTPStatus.NOT_FOUND, "Open the whole address that gaussbp printed.")
        else:
            return True
        return False

    def _refuse(self, status: HTTPStatus, words: str) -> None:
        self.close_connection = True  # its body was not read
        self._reply(status, words.encode(), "text/plain")

    def _reply(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A drag is hundreds of requests, and each has the token in it."""
