from typing import Any

from django.core.management.base import CommandError
from django.views.decorators.debug import sensitive_variables

from ...encryption import decrypt, encrypt
from ...errors import UnreadableSecret
from ...models import Provider
from ..base import MailCommand, counted


class Command(MailCommand):
    help = "Encrypt every provider's secret again, under the first key."
    epilog = """\
To change a key: put the new one first in FAILOVER_MAIL["ENCRYPTION_KEYS"] (or in
SECRET_KEY, with the old one in SECRET_KEY_FALLBACKS), deploy, run this command, and
then remove the old key.

exit codes:
  0  every secret is under the first key
  1  a secret cannot be decrypted; the others were rotated"""

    @sensitive_variables()
    def handle(self, **options: Any) -> None:
        providers = Provider.objects.exclude(encrypted_secret="")
        rotated, unreadable = 0, []
        for pk, name, token in providers.values_list("pk", "name", "encrypted_secret"):
            # A secret that is replaced meanwhile must not be overwritten with the old one.
            unchanged = providers.filter(pk=pk, encrypted_secret=token)
            try:
                rotated += unchanged.update(encrypted_secret=encrypt(decrypt(token)))
            except UnreadableSecret as error:
                unreadable.append(f"{name}: {error}")
        self.say(f"Encrypted {counted(rotated, 'secret')} under the first key.")
        if unreadable:
            raise CommandError("\n".join(unreadable))
