"""What a provider needs to find in a domain's DNS: its usual records, or the operator's word."""

from dataclasses import dataclass, replace

from ..models import DomainCheck
from .findings import Finding, Record
from .names import domain_of, within


@dataclass(frozen=True)
class Expected:
    return_path: str = ""  # where bounces go, and so where SPF is read; empty if unknown
    spf_sender: str = ""  # what that SPF record must allow: an include, or an IP address
    return_path_records: tuple[Record, ...] = ()  # CNAME or MX
    return_path_optional: bool = False  # without them, the provider uses a domain of its own
    signing_domain: str = ""
    dkim_records: tuple[Record, ...] = ()  # all of them, exactly
    selectors: tuple[str, ...] = ()  # failing those, a key under any of these
    selectors_vary: bool = False  # finding none proves nothing
    # For selectors that other services use too: where the CNAME leads, or "" for a plain TXT.
    key_hosts: tuple[str, ...] = ()
    account: Finding | None = None  # what the provider's API says of the domain


def _usual(service: str, domain: str) -> Expected:
    match service:
        case "resend":
            return Expected(f"send.{domain}", "amazonses.com", selectors=("resend",))
        case "sendgrid":
            return Expected(selectors=("s1", "s2"), key_hosts=("sendgrid.net",))
        case "postmark":
            bounces = Record("CNAME", f"pm-bounces.{domain}", "pm.mtasv.net")
            return Expected(bounces.name, "", (bounces,), return_path_optional=True)
        case "mailgun":
            return Expected(
                domain,
                "mailgun.org",
                selectors=("mx", "k1", "s1"),
                selectors_vary=True,
                key_hosts=("", "mailgun.com", "mailgun.org"),
            )
        case "amazon_ses":
            return Expected(spf_sender="amazonses.com")
        case "brevo":
            return Expected(selectors=("brevo1", "brevo2"), selectors_vary=True)
        case "mailjet":
            return Expected(domain, "spf.mailjet.com", selectors=("mailjet",))
        case "google":
            return Expected(domain, "_spf.google.com", selectors=("google",), selectors_vary=True)
        case "microsoft":
            selectors = ("selector1", "selector2")
            include = "spf.protection.outlook.com"
            return Expected(domain, include, selectors=selectors, selectors_vary=True)
        case "smtp":
            return Expected(domain)  # a plain relay keeps the envelope sender
    return Expected()


_SMTP_HOSTS = {
    "resend.com": "resend",
    "sendgrid.net": "sendgrid",
    "postmarkapp.com": "postmark",
    "mailgun.org": "mailgun",
    "brevo.com": "brevo",
    "mailjet.com": "mailjet",
    "gmail.com": "google",
    "office365.com": "microsoft",
}


def _option(check: DomainCheck, name: str) -> str:
    return str(check.provider.option_values.get(name, ""))


def _service(check: DomainCheck) -> str:
    kind = check.provider.kind
    if kind == "django":
        path = _option(check, "backend").split(".")
        return path[2] if path[:2] == ["anymail", "backends"] and len(path) > 2 else ""
    if kind != "smtp":
        return kind
    host = domain_of(_option(check, "host"))
    if host.startswith("email-smtp") and within(host, "amazonaws.com"):
        return "amazon_ses"
    return next((name for parent, name in _SMTP_HOSTS.items() if within(host, parent)), kind)


def assume(check: DomainCheck) -> Expected:
    """The provider's usual records, corrected by whatever the operator has entered."""
    # Mailgun signs as a fixed domain, whatever From says.
    fixed = _option(check, "domain") if check.provider.kind == "mailgun" else ""
    domain = domain_of(fixed) or check.domain
    usual = _usual(_service(check), domain)
    expected = replace(usual, signing_domain=domain)
    if check.selectors:
        selectors = tuple(check.selectors.replace(",", " ").split())
        expected = replace(expected, selectors=selectors, selectors_vary=False, key_hosts=())
    if name := check.return_path:
        records = tuple(replace(record, name=name) for record in usual.return_path_records)
        expected = replace(
            expected, return_path=name, return_path_records=records, return_path_optional=False
        )
    if sender := check.spf_include:
        name = expected.return_path or domain
        expected = replace(expected, return_path=name, spf_sender=sender, return_path_records=())
    return expected
