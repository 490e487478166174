"""Write a tree of MIME parts as bytes, leaving the parts as they are.

The standard library's generator sets boundaries on the caller's parts, changes line ends inside
binary content, and is several times slower.
"""

import base64
import copy
import re
import secrets
from email import policy
from email.generator import BytesGenerator
from email.headerregistry import AddressHeader, BaseHeader, ParameterizedMIMEHeader
from email.message import Message
from email.utils import quote
from io import BytesIO
from typing import Any
from urllib.parse import quote as percent_encode

from ..errors import InvalidMessage
from . import inputs
from .addresses import write_groups
from .headers import LINE_BREAK, MAX_LINE, encode_words, fold, is_plain, split_head
from .limits import Budget

_FOLD = re.compile(r"\r?\n(?=[ \t])")
_ENCODED = ("base64", "quoted-printable")


def crlf(data: bytes) -> bytes:
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\n", b"\r\n")


class Writer:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget

    def write(self, part: Message, field: str = "body") -> tuple[list[bytes], list[bytes]]:
        """The part's headers, and its body in pieces."""
        content_type = part.get_content_type()
        payload = part._payload  # type: ignore[attr-defined]  # get_payload() loses 8-bit bytes
        if not isinstance(payload, list):
            replaced, body = self._leaf(part, content_type, payload or "", field)
        elif content_type == "multipart/signed" or content_type.endswith("delivery-status"):
            return self._generated(part, field)
        elif content_type.startswith("multipart/"):
            replaced, body = self._multipart(part, content_type, payload, field)
        else:
            replaced, body = {}, [piece for child in payload for piece in self._whole(child, field)]
        headers = []
        for name, value in part.raw_items():
            headers.append(_header(name, replaced.pop(name.title(), value)))
        headers += [fold(name, value) for name, value in replaced.items()]
        self.budget.spend(sum(map(len, headers)), field)
        return headers, body

    def _whole(self, part: Message, field: str) -> list[bytes]:
        headers, body = self.write(part, field)
        return [*headers, b"\r\n", *body]

    def _leaf(
        self, part: Message, content_type: str, payload: str, field: str
    ) -> tuple[dict[str, str], list[bytes]]:
        self.budget.require(len(payload), field)
        try:
            data = payload.encode("ascii", "surrogateescape")
        except UnicodeEncodeError:
            raise InvalidMessage(
                f"{field}: a {content_type} part has text that was never encoded. Give it a charset."
            ) from None
        replaced = {}
        encoding = str(part.get("content-transfer-encoding", "")).strip().lower()
        if encoding in _ENCODED or content_type.startswith(("multipart/", "message/")):
            data = crlf(data)
        else:
            lines = crlf(data)
            if b"\0" in data or (lines != data and not _is_text(content_type, data)):
                lines = data
            elif max(map(len, lines.split(b"\r\n"))) <= MAX_LINE:
                self.budget.spend(len(lines), field)
                return {}, [lines]
            self.budget.require(len(lines) * 4 // 3, field)
            replaced, data = (
                {"Content-Transfer-Encoding": "base64"},
                crlf(base64.encodebytes(lines)),
            )
        self.budget.spend(len(data), field)
        return replaced, [data]

    def _multipart(
        self, part: Message, content_type: str, children: list[Message], field: str
    ) -> tuple[dict[str, str], list[bytes]]:
        replaced = {}
        declared = _FOLD.sub("", str(part["content-type"]))
        boundary = part.get_boundary() if "boundary" in declared.lower() else None
        if not boundary:
            boundary = f"=_{secrets.token_hex(12)}"
            replaced["Content-Type"] = f'{declared.rstrip("; ")}; boundary="{boundary}"'
        delimiter = b"--" + boundary.encode("utf-8", "surrogateescape")
        body = [] if part.preamble is None else [_framing(part.preamble), b"\r\n"]
        for index, child in enumerate(children):
            if content_type == "multipart/alternative" and field == "body" and index:
                field = "alternatives"
            elif content_type != "multipart/alternative" and (
                index or "content-disposition" in child
            ):
                field = "attachments"
            body += [delimiter, b"\r\n", *self._whole(child, field), b"\r\n"]
        body += [delimiter, b"--\r\n", _framing(part.epilogue or "")]
        return replaced, body

    def _generated(self, part: Message, field: str) -> tuple[list[bytes], list[bytes]]:
        """As the standard library writes it, since those are the bytes that a signature covers."""
        output = BytesIO()
        rules = part.policy if isinstance(part.policy, policy.Compat32) else policy.SMTP
        generator = BytesGenerator(output, mangle_from_=False, policy=rules)
        generator.flatten(copy.deepcopy(part), linesep="\r\n")
        self.budget.spend(output.tell(), field)
        headers, body = split_head(crlf(output.getvalue()))
        return headers, [body]


def _is_text(content_type: str, data: bytes) -> bool:
    if not content_type.startswith("text/"):
        return False
    return True


def _framing(text: str) -> bytes:
    return crlf(text.encode("utf-8", "surrogateescape"))


def _header(name: str, value: Any) -> bytes:
    field = f"headers[{inputs.header_name(name)!r}]"
    if isinstance(value, AddressHeader):
        try:
            text = write_groups(value.groups)
        except ValueError as error:
            raise inputs.malformed(str(value), field, error) from None
    elif isinstance(value, ParameterizedMIMEHeader):
        text = _with_parameters(value)
    elif isinstance(value, BaseHeader):  # holds decoded text
        text = inputs.header_text(value, field)
        text = text if is_plain(text) else encode_words(text)
    else:  # a legacy header, or one from a parsed message: already encoded, perhaps folded
        text = _FOLD.sub("", value if isinstance(value, str) else _legacy_text(value))
        if LINE_BREAK.search(text):
            inputs.header_text(text, field)
        if not text.isascii() and not re.search("[\udc80-\udcff]", text) or "\0" in text:
            text = encode_words(text)
    return fold(name, text)


def _legacy_text(value: Any) -> str:
    return str(value.encode() if hasattr(value, "encode") else value)


def _with_parameters(header: Any) -> str:
    pieces = [str(header).partition(";")[0]]
    for name, value in header.params.items():
        if is_plain(value) and len(value) < MAX_LINE // 2:
            pieces.append(f'{name}="{quote(value)}"')
            continue
        sections = [percent_encode(value[at : at + 60], safe="") for at in range(0, len(value), 60)]
        if len(sections) == 1:
            pieces.append(f"{name}*=utf-8''{sections[0]}")
        else:
            sections[0] = "utf-8''" + sections[0]
            pieces += [f"{name}*{index}*={section}" for index, section in enumerate(sections)]
    return "; ".join(pieces)
