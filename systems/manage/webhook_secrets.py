"""Rotates a webhook's secret, and compares secrets that cannot be read back."""

import hmac
import time
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from base.decoding import Input, Output
from systems.manage.configure import end_back_off
from systems.manage.webhook_fields import BasicAuth, OAuth, Secret, Tls
from systems.manage.webhook_settings import WebhookSettings, certificates_of, client_of
from systems.manage.webhooks import update_webhook
from systems.model.context import Context, editing
from systems.model.stored import load_system
from systems.outbound.profiles import PROFILES
from systems.outbound.signing import new_private_key, new_secret

SecretField = Literal["secret", "basicAuth", "headers", "tls", "oauth"]


class Rotation(Input, kw_only=True):
    """The old secret stays in use for `overlapSeconds`."""

    overlap_seconds: Annotated[float, Meta(ge=0, le=365 * 86400)] = 86400
    secret: Secret | None = None


class RotatedSecret(Output, kw_only=True):
    """The new secret, shown once."""

    secret: Annotated[str, Meta(description="Signs requests while `signing` is `hmac`.")]
    public_key: Annotated[str | None, Meta(description="The new one, with `ed25519`.")]
    signs_from: Annotated[datetime, Meta(description="When the new secret starts to sign.")]
    overlap_ends_at: Annotated[datetime, Meta(description="When the old secret stops signing.")]


class Comparison(Input, kw_only=True):
    """What the caller believes a webhook's secrets to be."""

    secret: Secret | UnsetType = UNSET
    basic_auth: BasicAuth | UnsetType | None = UNSET
    headers: dict[str, str] | UnsetType = UNSET
    tls: Tls | UnsetType | None = UNSET
    oauth: OAuth | UnsetType | None = UNSET


class Differences(Output, kw_only=True):
    """Those of the given fields that are stored with another value."""

    differs: list[SecretField]


async def rotate_secret(
    context: Context, system_id: str, id: str, rotation: Rotation
) -> RotatedSecret:
    async with editing(context, system_id) as edit:
        webhook = edit.system.webhook(id)
        profile, settings = PROFILES[webhook.profile], WebhookSettings.of(webhook, context.vault)
        secrets, now = settings.secrets, time.time()
        # The receiver of a one-signature profile still knows only the secret that signs now.
        secrets.previous = profile.signing_secrets(secrets, now)[0]
        secrets.previous_until = now + rotation.overlap_seconds
        # Also with Ed25519, or the response would show a secret for the second time.
        secrets.secret = new_secret()
        if rotation.secret is not None:
            settings.set_secret(rotation.secret)
        elif secrets.signing_key:
            settings.set_secret(new_private_key())
        await context.vault.confirm(edit.tx)
        await update_webhook(edit, id, **settings.columns(context.vault, id))
        await end_back_off(edit, [webhook])
        await edit.save()
        await edit.record("secret_rotated", webhookId=id, overlapSeconds=rotation.overlap_seconds)
    return RotatedSecret(
        secret=secrets.secret,
        public_key=settings.security.public_key,
        signs_from=datetime.fromtimestamp(now if profile.standard else secrets.previous_until, UTC),
        overlap_ends_at=datetime.fromtimestamp(secrets.previous_until, UTC),
    )


async def compare(context: Context, system_id: str, id: str, given: Comparison) -> Differences:
    webhook = (await load_system(context.db, context.tenant, system_id)).webhook(id)
    secrets, security, auth = webhook.secrets(context.vault), webhook.security, None
    if webhook.username is not None:
        auth = BasicAuth(username=webhook.username, password=secrets.password or "")
    pairs: dict[SecretField, tuple[object, object]] = {
        "secret": (given.secret, secrets.signing_key or secrets.secret),
        "basicAuth": (given.basic_auth, auth),
        "headers": (given.headers, secrets.headers),
    }
    # A secret that is left out of either would be kept by a change, so it is no difference.
    if given.tls is not UNSET:
        tls = given.tls or Tls()
        pairs["tls"] = (
            (certificates_of(tls), tls.client_key or secrets.client_key),
            (security.tls, secrets.client_key),
        )
    if (oauth := given.oauth) is not UNSET:
        pairs["oauth"] = (
            oauth and (client_of(oauth), oauth.client_secret or secrets.client_secret),
            security.oauth and (security.oauth, secrets.client_secret),
        )
    return Differences(differs=[name for name, pair in pairs.items() if _differ(*pair)])


def _differ(given: object, stored: object) -> bool:
    encode = msgspec.json.Encoder(order="sorted").encode
    return given is not UNSET and not hmac.compare_digest(encode(given), encode(stored))
