"""Running the checks and storing what they find. Call it outside any transaction."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from django.db import IntegrityError
from django.utils import timezone
from django.utils.translation import gettext_noop as _

from ..models import DomainCheck, Provider
from ..models.database import write_transaction
from .discovery import grid
from .dkim import check_dkim
from .dmarc import check_dmarc
from .expected import assume
from .findings import Finding, Report, Verdict
from .lookup import Dns, Unanswered
from .provider_apis import DomainApi
from .spf import check_spf

THREADS = 8
NO_ANSWER = _("No answer came about %(name)s. Check again later.")


def check_domains(
    domains: Sequence[str], providers: Sequence[Provider], patience: float = math.inf
) -> list[DomainCheck]:
    """Check each domain with each provider that serves it, for at most ``patience`` seconds."""
    checks = [check for row in grid(domains, providers).values() for check in row if check]
    dns, by_provider = Dns(patience), defaultdict(list)
    for check in checks:
        by_provider[check.provider].append(check)

    # A thread for each provider, whose API limits the rate of calls. None touches the database.
    def examine_all(provider: Provider) -> None:
        api = DomainApi(provider, dns)
        for check in by_provider[provider]:
            report = _examine(check, dns, api)
            check.findings, check.verified = report.dump(), report.verifies(check.domain)
            check.checked_at = timezone.now()

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(examine_all, by_provider))
    for check in checks:
        _store(check)
    return checks


def _examine(check: DomainCheck, dns: Dns, api: DomainApi) -> Report:
    earlier = Report.load(check.findings).findings
    found: dict[str, Finding] = {}

    def keep_earlier(name: str, error: Unanswered) -> None:
        if name in earlier and earlier[name].text != NO_ANSWER:
            found[name] = replace(earlier[name], stale=True)
        else:
            found[name] = Finding(Verdict.UNKNOWN, NO_ANSWER, {"name": str(error)})

    def run(name: str, mechanism: Callable[[], Finding]) -> None:
        try:
            found[name] = mechanism()
        except Unanswered as error:
            keep_earlier(name, error)

    expected = assume(check)
    try:
        expected = api.refine(expected)
    except Unanswered as error:
        keep_earlier("account", error)
        if found["account"].stale:  # a guess must not overrule what the provider last said
            keep_earlier("spf", error)
            keep_earlier("dkim", error)
    if expected.account:
        found["account"] = expected.account
    if "spf" not in found:
        run("spf", lambda: check_spf(dns, expected))
        run("dkim", lambda: check_dkim(dns, expected))
    run("dmarc", lambda: check_dmarc(dns, check.domain, found["spf"].domain, found["dkim"].domain))
    return Report(found)


def _store(check: DomainCheck) -> None:
    # Only the results are written: the operator may have entered a selector meanwhile.
    results = {name: getattr(check, name) for name in ("findings", "verified", "checked_at")}
    with suppress(IntegrityError), write_transaction():  # the provider was deleted meanwhile
        check.pk = DomainCheck.objects.update_or_create(
            domain=check.domain, provider=check.provider, defaults=results
        )[0].pk
