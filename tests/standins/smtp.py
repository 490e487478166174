"""An SMTP server on loopback that is as strict as a real one, and fails on request.

    with SMTPStandIn() as server:
        Provider.objects.create(name="relay", kind="smtp", options=server.options)
        server.script("dot", "451 4.3.0 Try again", times=2)
        server.script("rcpt", "550 5.1.1 No such user", address="x@example.com", times=None)
        ...
        assert server.received[0].recipients == ("ann@example.com",)

Stages: connect, ehlo, helo, starttls, auth, mail, rcpt, data, dot (after the message), rset, noop
and quit. An answer is a reply (str, or bytes sent as they are), an ``Act``, or a function of the
stage's argument (the address, or the ``Received`` at the dot) that returns one of those or None.
"""

import email
import email.policy
import re
import socket
import threading
import time
from base64 import b64decode
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum

STAGES = ("connect", "ehlo", "helo", "starttls", "auth", "mail", "rcpt", "data", "dot")
STAGES += ("rset", "noop", "quit")
PATH = re.compile(r'(?i)(FROM|TO):<((?:"(?:[^"\\]|\\.)*"|[^\s<>"@]+)(?:@[^\s<>@]+)?|)>((?: \S+)*)')


class Act(Enum):
    DROP = "close the connection with no reply"
    HANG = "say nothing until the client leaves"
    DRIP = "send a reply that never ends, a byte at a time"
    ACCEPT_THEN_DROP = "at the dot: keep the message, then DROP"
    ACCEPT_THEN_HANG = "at the dot: keep the message, then HANG"


DROP, HANG, DRIP, ACCEPT_THEN_DROP, ACCEPT_THEN_HANG = Act


@dataclass(frozen=True)
class Received:
    sender: str
    recipients: tuple
    raw: bytes
    time: float  # Unix time
    parameters: tuple = ()  # of MAIL FROM
    encrypted: bool = False
    username: str = ""

    @property
    def message(self):
        return email.message_from_bytes(self.raw, policy=email.policy.default)


@dataclass(eq=False)
class SMTPStandIn:
    port: int = 0
    security: str = "none"  # "starttls" and "tls" need tls_context
    tls_context: object = None
    username: str = ""  # if set, AUTH is required
    password: str = ""
    mechanisms: tuple = ("PLAIN", "LOGIN")
    extensions: tuple = ("PIPELINING", "8BITMIME", "SMTPUTF8", "SIZE", "ENHANCEDSTATUSCODES")
    latency: float = 0  # seconds between keeping a message and saying so
    max_size: int = 100_000_000
    max_recipients: int = 1000
    max_connections: int | None = None
    idle_timeout: float | None = None
    on_message: object = None  # called with each Received
    keep: bool = True  # False leaves `received` empty, for long runs; `count` still counts

    def __post_init__(self):
        self.received = []
        self.count = 0
        self.commands = deque(maxlen=1000)  # the latest lines, as they came
        self.connections = 0  # ever opened
        self.peak_connections = 0
        self._rules = {}
        self._sessions = set()
        self._listener = None
        self._lock = threading.Condition()

    @property
    def options(self):
        options = {"host": "127.0.0.1", "port": self.port, "security": self.security}
        return {**options, "username": self.username} if self.username else options

    @property
    def running(self):
        return self._listener is not None

    @property
    def open_connections(self):
        return len(self._sessions)

    def script(self, stage, answer, *, times=1, address=None):
        """Give this answer the next ``times`` times (None: always). Scripts run in order."""
        if stage not in STAGES:
            raise ValueError(f"No stage {stage!r}. Use one of {', '.join(STAGES)}.")
        with self._lock:
            self._rules.setdefault(stage, []).append([answer, times, address])

    def clear_script(self):
        with self._lock:
            self._rules.clear()

    def wait_for(self, count, timeout=10):
        with self._lock:
            if not self._lock.wait_for(lambda: self.count >= count, timeout):
                raise TimeoutError(f"{self.count} of {count} messages arrived in {timeout} s.")
        return self.received

    def start(self):
        if not self.running:
            self._listener = socket.create_server(("127.0.0.1", self.port), backlog=1024)
            self.port = self._listener.getsockname()[1]
            self._thread = threading.Thread(target=self._listen, args=[self._listener], daemon=True)
            self._thread.start()
        return self

    def stop(self):
        """Refuse new connections and cut the open ones. ``start`` takes the same port again."""
        if self.running:
            listener, self._listener = self._listener, None
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
                self._thread.join(5)  # closing a socket does not wake accept() everywhere
            listener.close()
            self.drop_connections()

    def drop_connections(self):
        with self._lock:
            for session in self._sessions:
                with suppress(OSError):
                    socket.socket.shutdown(session.sock, socket.SHUT_RDWR)
            self._sessions.clear()

    __enter__ = start

    def __exit__(self, *exc_info):
        self.stop()

    def _listen(self, listener):
        while self._listener is listener:
            try:
                sock, _ = listener.accept()
            except OSError:
                continue
            if self._listener is not listener:
                return sock.close()
            session = Session(self, sock)
            with self._lock:
                self.connections += 1
                limit = self.max_connections
                if admitted := limit is None or len(self._sessions) < limit:
                    self._sessions.add(session)
                    self.peak_connections = max(self.peak_connections, len(self._sessions))
            threading.Thread(target=session.run, args=[admitted], daemon=True).start()

    def _scripted(self, stage, argument):
        if not self._rules.get(stage):
            return None
        addresses = getattr(argument, "recipients", (argument,))
        with self._lock:
            rules = self._rules.get(stage, ())
            rule = next((r for r in rules if r[1] != 0 and r[2] in (None, *addresses)), None)
            if rule is None:
                return None
            if rule[1] is not None:
                rule[1] -= 1
        return rule[0](argument) if callable(rule[0]) else rule[0]

    def _keep(self, received):
        if self.on_message:
            self.on_message(received)
        with self._lock:
            if self.keep:
                self.received.append(received)
            self.count += 1
            self._lock.notify_all()
            return self.count


class Session:
    """One connection. Each ``on_`` method takes a command's argument and returns the reply."""

    def __init__(self, server, sock):
        self.server, self.sock = server, sock
        self.unread, self.unsent = bytearray(), bytearray()
        self.greeted = self.encrypted = False
        self.username, self.sender, self.recipients, self.parameters = "", None, [], ()

    def run(self, admitted):
        try:
            self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.server.security == "tls":
                self.encrypt()
            if not admitted:
                self.say("421 4.7.0 Too many connections")
            self.say(self.scripted("connect") or "220 stand-in ESMTP")
            while True:
                self.say(self.serve())
        except (OSError, EOFError):
            pass
        finally:
            with self.server._lock:
                self.server._sessions.discard(self)
            with suppress(OSError):
                self.flush()
            self.sock.close()

    def serve(self):
        try:
            line = self.read_until(b"\r\n", self.server.idle_timeout).decode(errors="replace")
        except TimeoutError:
            return "421 4.4.2 Idle for too long"
        self.server.commands.append(line)
        verb, _, argument = line.partition(" ")
        handler = getattr(self, f"on_{verb.lower()}", None)
        if not handler or "\n" in line or "\r" in line or len(line) > 2048:
            return "500 5.5.2 Syntax error"
        if self.unread and "PIPELINING" not in self.server.extensions:
            return "554 5.5.0 Improper use of pipelining"
        return handler(argument)

    def read_until(self, end, timeout=None):
        start = 0
        while (index := self.unread.find(end, start)) < 0:
            start = max(0, len(self.unread) - len(end))
            self.flush()
            if self.sock.gettimeout() != timeout:
                self.sock.settimeout(timeout)
            if not (data := self.sock.recv(65536)):
                raise EOFError
            self.unread += data
        data = bytes(self.unread[:index])
        del self.unread[: index + len(end)]
        return data

    def say(self, reply):
        self.unsent += reply if isinstance(reply, bytes) else f"{reply}\r\n".encode()
        if reply[:3] in ("421", "221"):
            raise EOFError

    def flush(self):
        if self.unsent:
            data, self.unsent = self.unsent, bytearray()
            self.sock.sendall(data)

    def encrypt(self):
        self.flush()
        self.unread.clear()
        self.sock = self.server.tls_context.wrap_socket(self.sock, server_side=True)
        self.encrypted, self.greeted = True, False

    def scripted(self, stage, argument=""):
        answer = self.server._scripted(stage, argument)
        if not isinstance(answer, Act):
            return answer
        self.flush()
        if answer in (ACCEPT_THEN_DROP, ACCEPT_THEN_HANG) and stage == "dot":
            self.server._keep(argument)
        self.sock.settimeout(None)
        while answer in (HANG, ACCEPT_THEN_HANG) and self.sock.recv(65536):
            pass
        while answer is DRIP:
            self.sock.sendall(b"2")
            time.sleep(0.05)
        raise EOFError

    def offers(self):
        server = self.server
        offers = [f"SIZE {server.max_size}" if e == "SIZE" else e for e in server.extensions]
        if server.security == "starttls" and not self.encrypted:
            return [*offers, "STARTTLS"]
        return [*offers, f"AUTH {' '.join(server.mechanisms)}"] if server.username else offers

    def on_ehlo(self, name, stage="ehlo"):
        if answer := self.scripted(stage, name):
            return answer
        if not name or " " in name:
            return "501 5.5.4 Give one host name"
        self.greeted, self.sender, self.recipients = True, None, []
        *lines, last = ["stand-in", *(self.offers() if stage == "ehlo" else ())]
        return "".join(f"250-{line}\r\n" for line in lines) + f"250 {last}"

    def on_helo(self, name):
        return self.on_ehlo(name, "helo")

    def on_starttls(self, _):
        if answer := self.scripted("starttls"):
            return answer
        if "STARTTLS" not in self.offers():
            return "502 5.5.1 Not offered"
        self.say("220 2.0.0 Ready")
        self.encrypt()
        return b""

    def on_auth(self, argument):
        if answer := self.scripted("auth", argument):
            return answer
        if not self.greeted or self.username or not any("AUTH" in o for o in self.offers()):
            return "503 5.5.1 AUTH is not available now"
        mechanism, _, initial = argument.partition(" ")
        if mechanism.upper() not in self.server.mechanisms:
            return "504 5.5.4 Unknown mechanism"
        try:
            if mechanism.upper() == "PLAIN":
                given = self.ask("", initial).split("\0")[1:]
            else:
                given = [self.ask("VXNlcm5hbWU6", initial), self.ask("UGFzc3dvcmQ6")]
        except ValueError:
            return "501 5.5.2 Cannot decode the response"
        if given != [self.server.username, self.server.password]:
            return "535 5.7.8 Authentication failed"
        self.username = given[0]
        return "235 2.7.0 Authenticated"

    def ask(self, challenge, initial=""):
        if not initial:
            self.say(f"334 {challenge}")
        return b64decode(initial or self.read_until(b"\r\n"), validate=True).decode()

    def on_mail(self, argument):
        server, path = self.server, PATH.fullmatch(argument)
        if not self.greeted or self.sender is not None:
            return "503 5.5.1 Bad sequence of commands"
        if server.security == "starttls" and not self.encrypted:
            return "530 5.7.0 Must issue a STARTTLS command first"
        if server.username and not self.username:
            return "530 5.7.0 Authentication required"
        if not path or path[1].upper() != "FROM":
            return "501 5.1.7 Bad sender address syntax"
        self.parameters = tuple(path[3].upper().split())
        for parameter in self.parameters:
            name, _, value = parameter.partition("=")
            if (value if name == "BODY" else name) not in server.extensions:
                return f"555 5.5.4 Unsupported parameter {name}"
            if name == "SIZE" and value.isdigit() and int(value) > server.max_size:
                return "552 5.3.4 Message too large"
        answer = self.refuse_utf8(path[2]) or self.scripted("mail", path[2]) or "250 2.1.0 Ok"
        if answer[:1] in ("2", b"2"):
            self.sender = path[2]
        return answer

    def on_rcpt(self, argument):
        path = PATH.fullmatch(argument)
        if self.sender is None:
            return "503 5.5.1 Need MAIL first"
        if not path or path[1].upper() != "TO" or not path[2]:
            return "501 5.1.3 Bad recipient address syntax"
        if len(self.recipients) >= self.server.max_recipients:
            return "452 4.5.3 Too many recipients"
        answer = self.refuse_utf8(path[2]) or self.scripted("rcpt", path[2]) or "250 2.1.5 Ok"
        if answer[:1] in ("2", b"2"):
            self.recipients.append(path[2])
        return answer

    def refuse_utf8(self, address):
        if not address.isascii() and "SMTPUTF8" not in self.parameters:
            return "553 5.6.7 A non-ASCII address needs SMTPUTF8"

    def on_data(self, _):
        if not self.recipients:
            return "554 5.5.1 No valid recipients"
        if answer := self.scripted("data"):
            return answer
        self.say("354 Go ahead")
        self.unread[:0] = b"\r\n"
        raw = (self.read_until(b"\r\n.\r\n") + b"\r\n").replace(b"\r\n.", b"\r\n")[2:]
        envelope = self.sender, tuple(self.recipients)
        self.sender, self.recipients = None, []
        if len(raw) > self.server.max_size:
            return "552 5.3.4 Message too large"
        if not raw.count(b"\r\n") == raw.count(b"\n") == raw.count(b"\r"):
            return "550 5.6.0 Bare CR or LF in the message"
        if len(raw) > 1000 and max(map(len, raw.split(b"\r\n"))) > 998:
            return "550 5.6.0 Line too long"
        received = Received(
            *envelope, raw, time.time(), self.parameters, self.encrypted, self.username
        )
        answer = self.scripted("dot", received)
        if not answer or answer[:1] in ("2", b"2"):
            number = self.server._keep(received)
            answer = answer or f"250 2.0.0 Ok: queued as Q{number:07}"
        if self.server.latency:
            time.sleep(self.server.latency)
        return answer

    def on_rset(self, _):
        self.sender, self.recipients = None, []
        return self.scripted("rset") or "250 2.0.0 Ok"

    def on_noop(self, _):
        return self.scripted("noop") or "250 2.0.0 Ok"

    def on_quit(self, _):
        return self.scripted("quit") or "221 2.0.0 Bye"
