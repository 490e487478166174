"""Loopback servers that accept any mail as cheaply as they can, and keep the time.

Each runs in a process of its own. The tests' stand-ins check every message, which would take
processor time from the worker being measured.
"""

import asyncio
import ctypes
import multiprocessing
import re
import signal
import socket
import time

SPAWN = multiprocessing.get_context("spawn")
URGENT = "urgent@example.com"


class Tally(ctypes.Structure):
    _fields_ = [
        ("goal", ctypes.c_long),
        ("answered", ctypes.c_long),
        ("first_connection", ctypes.c_double),
        ("goal_reached", ctypes.c_double),
        ("urgent_arrival", ctypes.c_double),  # when mail for URGENT last came in whole
    ]


class Hung(asyncio.Protocol):
    """Takes the connection, and never says a word."""

    kind = "smtp"

    def __init__(self, tally, latency):
        self.tally, self.latency, self.unread = tally, latency, b""

    def connection_made(self, transport):
        self.transport = transport
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.tally.first_connection = self.tally.first_connection or time.time()

    def accept(self, reply):
        if self.latency:
            asyncio.get_running_loop().call_later(self.latency, self.answer, reply)
        else:
            self.answer(reply)

    def answer(self, reply):
        self.transport.write(reply)
        if self.tally.answered + 1 == self.tally.goal:
            self.tally.goal_reached = time.time()
        self.tally.answered += 1


class Smtp(Hung):
    REPLIES = {
        b"EHLO": b"250-sink\r\n250-PIPELINING\r\n250-SIZE 100000000\r\n250 8BITMIME\r\n",
        b"DATA": b"354 Go ahead\r\n",
        b"QUIT": b"221 Bye\r\n",
    }
    in_data = urgent = False

    def connection_made(self, transport):
        super().connection_made(transport)
        transport.write(b"220 sink ESMTP\r\n")

    def data_received(self, data):
        unread, replies = self.unread + data, b""
        while True:
            line, found, rest = unread.partition(b"\r\n.\r\n" if self.in_data else b"\r\n")
            if not found:
                break
            unread = rest
            if self.in_data:
                if self.urgent:
                    self.tally.urgent_arrival = time.time()
                self.in_data = self.urgent = False
                self.accept(b"250 Ok: queued as 1\r\n")
            else:
                verb = line[:4].upper()
                self.in_data = verb == b"DATA"
                self.urgent |= URGENT.encode() in line
                replies += self.REPLIES.get(verb, b"250 Ok\r\n")
        self.unread = unread[-4:] if self.in_data else unread
        self.transport.write(replies)


class Http(Hung):
    kind = "resend"
    REPLY = (
        b'HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 10\r\n\r\n{"id":"1"}'
    )

    def data_received(self, data):
        self.unread += data
        head, found, body = self.unread.partition(b"\r\n\r\n")
        if found and len(body) >= int(re.search(rb"(?i)content-length: *(\d+)", head)[1]):
            self.unread = b""
            self.accept(self.REPLY)


def _serve(listener, protocol, tally, latency, ready):
    async def serve():
        loop = asyncio.get_running_loop()
        await loop.create_server(lambda: protocol(tally, latency), sock=listener, backlog=1024)
        ready.send(True)
        await asyncio.to_thread(multiprocessing.parent_process().join)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    asyncio.run(serve())


class Sink:
    """``latency`` is the wait between receiving a message and accepting it."""

    def __init__(self, protocol=Smtp, latency=0, goal=0):
        self.protocol, self.latency = protocol, latency
        self.tally = SPAWN.RawValue(Tally, goal)

    def __enter__(self):
        ours, theirs = SPAWN.Pipe()
        with socket.create_server(("127.0.0.1", 0)) as listener, ours:
            self.port = listener.getsockname()[1]
            arguments = listener, self.protocol, self.tally, self.latency, theirs
            self.process = SPAWN.Process(target=_serve, args=arguments, daemon=True)
            self.process.start()
            theirs.close()
            ours.recv()
        return self

    def __exit__(self, *exc_info):
        self.process.kill()
        self.process.join()

    @property
    def options(self):
        if self.protocol.kind == "smtp":
            return {"host": "127.0.0.1", "port": self.port, "security": "none"}
        return {"base_url": f"http://127.0.0.1:{self.port}"}

    @property
    def rate(self):
        """Messages a second, from the first connection to the answer that reached the goal."""
        return self.tally.goal / (self.tally.goal_reached - self.tally.first_connection)
