"""Applies a change to where a webhook points and how it authenticates, and checks the result."""

from dataclasses import dataclass, field
from typing import Any

from msgspec import UNSET
from msgspec.structs import replace

from base.errors import Invalid, invalid
from systems.manage.webhook_fields import OAuth, Tls, WebhookChanges
from systems.model.context import HostCheck
from systems.model.credentials import Certificates, OAuthClient, Secrets, Security
from systems.model.stored import StoredWebhook
from systems.model.vault import Vault
from systems.outbound.destination import check_credentials, check_headers, check_url, origin_of
from systems.outbound.profiles import PROFILES
from systems.outbound.signing import new_private_key, new_secret, public_key
from systems.outbound.tls import TlsSettings, check_tls


@dataclass
class WebhookSettings:
    """All that decides what a webhook's requests look like. The defaults are a new webhook's."""

    url: str = ""
    profile: str = "standard"
    username: str | None = None
    security: Security = field(default_factory=Security)
    secrets: Secrets = field(default_factory=lambda: Secrets(secret=new_secret()))

    @classmethod
    def of(cls, webhook: StoredWebhook, vault: Vault) -> "WebhookSettings":
        security = replace(webhook.security)
        return cls(webhook.url, webhook.profile, webhook.username, security, webhook.secrets(vault))

    def columns(self, vault: Vault, webhook_id: str) -> dict[str, Any]:
        return {
            "url": self.url,
            "profile": self.profile,
            "username": self.username,
            "security": self.security,
            "header_names": list(self.secrets.headers),
            "sealed": self.secrets.seal(vault, webhook_id),
        }

    def apply(self, changes: WebhookChanges, guard: HostCheck) -> None:
        self._apply_destination(changes, guard)
        self._apply_signing(changes)
        if changes.headers is not UNSET:
            self.secrets.headers = changes.headers or {}
        if changes.tls is not UNSET:
            self._apply_tls(changes.tls or Tls())
        if changes.oauth is not UNSET:
            self._apply_oauth(changes.oauth, guard)
        basic_auth = self.username is not None
        check_headers(self.secrets.headers, basic_auth=basic_auth, profile=self.profile)
        custom = "authorization" in map(str.lower, self.secrets.headers)
        if self.security.oauth and (basic_auth or custom):
            other = "`basicAuth`" if basic_auth else "`headers`"
            raise invalid("oauth", f"sets Authorization, and so does {other}. Keep one.")

    def set_secret(self, secret: str) -> None:
        """With Ed25519, the secret is the private key."""
        if self.security.public_key:
            self._set_signing_key(secret)
        else:
            PROFILES[self.profile].check_secret(secret, self.profile)
            self.secrets.secret = secret

    def _set_signing_key(self, key: str | None) -> None:
        self.security.public_key = None if key is None else public_key(key)
        self.secrets.signing_key = key

    def _apply_destination(self, changes: WebhookChanges, guard: HostCheck) -> None:
        secrets = self.secrets
        if changes.url is not UNSET:
            url, credentials = check_url(changes.url, guard)
            if credentials and changes.basic_auth:
                raise invalid("basicAuth", "is given, and the URL has credentials too. Keep one.")
            if credentials or (secrets.credentials_from_url and url != self.url):
                self.username, secrets.password = credentials or (None, None)
                secrets.credentials_from_url = bool(credentials)
            self.url = url
            if credentials:
                return
        if changes.basic_auth is not UNSET:
            self.username, secrets.password, secrets.credentials_from_url = None, None, False
            if auth := changes.basic_auth:
                check_credentials(auth.username, auth.password, "basicAuth")
                self.username, secrets.password = auth.username, auth.password

    def _apply_signing(self, changes: WebhookChanges) -> None:
        secrets = self.secrets
        before = (self.profile, secrets.secret, secrets.signing_key)
        if changes.profile is not UNSET:
            self.profile = changes.profile
        if changes.signing not in (UNSET, self.security.signing):
            self._set_signing_key(new_private_key() if changes.signing == "ed25519" else None)
        if secrets.signing_key and not PROFILES[self.profile].standard:
            raise invalid(
                "signing",
                f"can be `ed25519` only with `standard` or `cloudevents`. The `{self.profile}` "
                "profile needs `hmac`.",
            )
        if changes.secret is not UNSET:
            self.set_secret(changes.secret)
        if not secrets.signing_key:
            PROFILES[self.profile].check_secret(secrets.secret, self.profile)
        if (self.profile, secrets.secret, secrets.signing_key) != before:
            secrets.previous = None

    def _apply_tls(self, tls: Tls) -> None:
        kept = self.secrets.client_key if tls.client_certificate else None
        self.secrets.client_key = tls.client_key or kept
        self.security.tls = shown = certificates_of(tls)
        if shown or self.secrets.client_key:
            check_tls(
                TlsSettings(
                    tls.ca_certificate or None,
                    tls.client_certificate or None,
                    self.secrets.client_key,
                )
            )

    def _apply_oauth(self, oauth: OAuth | None, guard: HostCheck) -> None:
        if oauth is None:
            self.security.oauth = self.secrets.client_secret = None
            return
        url, credentials = check_url(oauth.token_url, guard, "oauth.tokenUrl")
        if credentials:
            raise invalid("oauth.tokenUrl", "has credentials. Use `clientId` and `clientSecret`.")
        old = self.security.oauth
        if oauth.client_secret:
            self.secrets.client_secret = oauth.client_secret
        elif old is None or origin_of(old.token_url) != origin_of(url):
            raise Invalid(
                "`oauth.clientSecret` is required with a new `tokenUrl`. Add it.",
                code="missing_field",
                field="oauth.clientSecret",
            )
        self.security.oauth = client_of(oauth)


def certificates_of(tls: Tls) -> Certificates | None:
    ca, client = tls.ca_certificate or None, tls.client_certificate or None
    return Certificates(ca_certificate=ca, client_certificate=client) if ca or client else None


def client_of(oauth: OAuth) -> OAuthClient:
    url, scope = oauth.token_url.strip(), oauth.scope or None
    return OAuthClient(token_url=url, client_id=oauth.client_id, scope=scope)


def refuse_carried_credentials(
    before: WebhookSettings, after: WebhookSettings, changes: WebhookChanges
) -> None:
    """An owner may not read stored credentials, and so may not send them to another origin."""
    secrets, old, new = after.secrets, before.security.oauth, after.security.oauth
    carried = []
    moved = origin_of(before.url) != origin_of(after.url)
    if moved:
        given = changes.basic_auth is not UNSET or secrets.credentials_from_url
        if after.username is not None and not given:
            carried.append("basicAuth")
        if secrets.headers and changes.headers is UNSET:
            carried.append("headers")
        if new and not (changes.oauth and changes.oauth.client_secret):
            carried.append("oauth")
    # The client certificate is shown to the token endpoint too.
    moved |= bool(new and (old is None or origin_of(old.token_url) != origin_of(new.token_url)))
    if moved and secrets.client_key and not (changes.tls and changes.tls.client_key):
        carried.append("tls")
    if carried:
        raise Invalid(
            "Stored credentials are not carried to another scheme, host or port. Give "
            f"{' and '.join(f'`{name}`' for name in carried)} again, secrets included, or clear "
            f"{'them' if len(carried) > 1 else 'it'} with null.",
            code="credentials_required",
            field=carried[0],
        )
