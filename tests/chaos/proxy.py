"""A TCP proxy in front of the test database, so that cuts and restarts hit only our connections."""

import socket
import threading
from contextlib import suppress
from enum import Enum

DEFAULT_PORTS = {"postgresql": 5432, "mysql": 3306}


class Cut(Enum):
    REQUEST = "the server never sees the request"
    REPLY = "the server carries the request out, and the client never hears of it"


class DatabaseProxy:
    def __init__(self, connection):
        direct = connection.settings_dict
        port = int(direct["PORT"] or DEFAULT_PORTS[connection.vendor])
        self.target = direct["HOST"] or "127.0.0.1", port
        self.listener = socket.create_server(("127.0.0.1", 0))
        in_clear = {"sslmode": "disable"} if connection.vendor == "postgresql" else {}
        self.settings_dict = {
            **direct,
            "HOST": "127.0.0.1",
            "PORT": self.listener.getsockname()[1],
            "OPTIONS": {**direct["OPTIONS"], **in_clear},
        }
        self.rule = None  # a client's bytes -> a Cut, or None to pass them on
        self.is_down = False
        self.turned_away = 0
        self._sockets = set()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self.stop()
        _hang_up(self.listener)
        self.listener.close()

    def stop(self):
        """Cut every connection and turn new ones away, until ``start``."""
        self.is_down = True
        self.cut_all()

    def start(self):
        self.is_down = False

    def cut_all(self):
        _hang_up(*self._sockets.copy())

    def cut_once(self, cut, *, when):
        """Cut the first connection whose request satisfies ``when``. Returns an event for that."""
        done = threading.Event()

        def rule(request):
            if when(request):
                self.rule = None
                done.set()
                return cut
            return None

        self.rule = rule
        return done

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client:
            if self.is_down:
                self.turned_away += 1
                return
            with socket.create_connection(self.target) as server:
                for sock in (client, server):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets |= {client, server}
                replies = threading.Thread(target=_pass_replies, args=[server, client], daemon=True)
                replies.start()
                self._pass_requests(client, server)
                replies.join()
                self._sockets -= {client, server}

    def _pass_requests(self, client, server):
        with suppress(OSError):
            while (request := client.recv(65536)) and not self.is_down:
                cut = rule(request) if (rule := self.rule) else None
                if cut:
                    _hang_up(client)
                if cut is not Cut.REQUEST:
                    server.sendall(request)
                if cut:
                    break
        with suppress(OSError):
            server.shutdown(socket.SHUT_WR)  # it still reads what was sent, then sees the end


def _pass_replies(server, client):
    with suppress(OSError):
        while reply := server.recv(65536):
            client.sendall(reply)
    _hang_up(client)


def _hang_up(*sockets):
    for sock in sockets:
        with suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
