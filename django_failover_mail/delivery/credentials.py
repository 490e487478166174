"""Test a provider's credentials without sending."""

from contextlib import closing

from django.utils.translation import gettext as _

from ..models import Provider
from ..providers import ADAPTERS, CredentialCheck


def check_credentials(provider: Provider) -> CredentialCheck:
    if provider.kind not in ADAPTERS:
        return CredentialCheck(False, _("There is no kind %r. Choose another.") % provider.kind)
    if problem := provider.secret_problem:
        return CredentialCheck(False, problem)
    with closing(provider.adapter()) as adapter:
        return adapter.check()
