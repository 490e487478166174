"""Store messages as this version of Django renders them: ``python -m tests.mime.store``."""

import json
import os
from dataclasses import asdict
from pathlib import Path

import django

from django_failover_mail.mime import Mail

from .ordinary import KINDS
from .reading import rendered

FOLDER = Path(__file__).parent / "stored"
STORED_KINDS = (
    "awkward_display_names",
    "cc_bcc_and_reply_to",
    "forwarded_message",
    "html_with_inline_image",
    "latin_1_charset",
    "non_ascii_filename",
    "non_ascii_text",
)


def load(version):
    mails = {}
    for name, values in json.loads((FOLDER / f"{version}.json").read_text()).items():
        raw, recipients = values["raw"].encode("latin-1"), tuple(values["recipients"])
        mails[name] = Mail(**{**values, "raw": raw, "recipients": recipients})
    return mails


def store():
    mails = {name: rendered(KINDS[name]()) for name in STORED_KINDS}
    data = {name: {**asdict(m), "raw": m.raw.decode("latin-1")} for name, m in mails.items()}
    path = FOLDER / "{}.{}.json".format(*django.VERSION)
    path.write_text(json.dumps(data, indent=1) + "\n")


if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "tests.settings")
    django.setup()
    store()
