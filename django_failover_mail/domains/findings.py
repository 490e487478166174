"""What a check found, in a form that is stored once and worded in each reader's language."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from django.db.models import TextChoices
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .names import same_organisation

LABELS = {"account": _("Account"), "spf": "SPF", "dkim": "DKIM", "dmarc": "DMARC"}


class Verdict(TextChoices):
    PASS = "pass", _("pass")
    FAIL = "fail", _("fail")
    UNKNOWN = "unknown", _("could not tell")


@dataclass(frozen=True)
class Record:
    type: str
    name: str
    value: str

    def __str__(self) -> str:
        return f"{self.name} {self.type} {self.value}"


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    text: str  # an untranslated %-template over ``values``
    values: Mapping[str, str] = field(default_factory=dict)
    records: tuple[Record, ...] = ()  # to publish
    domain: str = ""  # the domain that this mechanism authenticates, if known
    advisory: bool = False  # its failure says nothing against this provider
    stale: bool = False  # kept from an earlier check, because the last one got no answer

    @property
    def explanation(self) -> str:
        text = gettext(self.text) % self.values
        if self.stale:
            text += " " + gettext("This is an earlier result: the last check got no answer.")
        return text


@dataclass(frozen=True)
class Report:
    """The findings for one domain and one provider, keyed as ``LABELS`` is."""

    findings: Mapping[str, Finding]

    @classmethod
    def load(cls, stored: Mapping[str, Any]) -> "Report":
        def finding(verdict: str, records: list[dict[str, str]], **rest: Any) -> Finding:
            return Finding(Verdict(verdict), records=tuple(Record(**r) for r in records), **rest)

        return cls({name: finding(**stored[name]) for name in LABELS if name in stored})

    def dump(self) -> dict[str, Any]:
        return {name: asdict(finding) for name, finding in self.findings.items()}

    @property
    def labelled(self) -> list[tuple[str, Finding]]:
        return [(str(LABELS[name]), finding) for name, finding in self.findings.items()]

    def verifies(self, domain: str) -> bool:
        """Nothing speaks against the provider, and SPF or DKIM ties it to this domain."""
        findings = self.findings.values()
        if any(found.verdict == Verdict.FAIL and not found.advisory for found in findings):
            return False
        passed = (found.domain for found in findings if found.verdict == Verdict.PASS)
        return any(same_organisation(name, domain) for name in passed if name)

    def verdict(self, domain: str) -> Verdict:
        if any(found.verdict == Verdict.FAIL for found in self.findings.values()):
            return Verdict.FAIL
        return Verdict.PASS if self.verifies(domain) else Verdict.UNKNOWN
