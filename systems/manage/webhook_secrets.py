"""Rotates a webhook's secret, and compares secrets that cannot be read back."""

import hmac
import time
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from base.decoding import Input, Output
from systems.manage.configure import end_back_off
from systems.manage.webhooks import BasicAuth, Secret, update_webhook
from systems.model.context import Context, editing
from systems.model.stored import load_system
from systems.outbound.profiles import PROFILES, new_secret

SecretField = Literal["secret", "basicAuth", "headers"]


class Rotation(Input, kw_only=True):
    """The old secret stays in use for `overlapSeconds`."""

    overlap_seconds: Annotated[float, Meta(ge=0, le=365 * 86400)] = 86400
    secret: Secret | None = None


class RotatedSecret(Output, kw_only=True):
    """The new secret, shown once."""

    secret: str
    overlap_ends_at: datetime


class Comparison(Input, kw_only=True):
    """What the caller believes a webhook's secrets to be."""

    secret: Secret | UnsetType = UNSET
    basic_auth: BasicAuth | UnsetType | None = UNSET
    headers: dict[str, str] | UnsetType = UNSET


class Differences(Output, kw_only=True):
    """Those of the given fields that are stored with another value."""

    differs: list[SecretField]


async def rotate_secret(
    context: Context, system_id: str, id: str, rotation: Rotation
) -> RotatedSecret:
    async with editing(context, system_id) as edit:
        webhook = edit.system.webhook(id)
        profile, secrets = PROFILES[webhook.profile], webhook.secrets(context.vault)
        # The receiver of a one-signature profile still knows only the secret that signs now.
        secrets.previous = profile.signing_secrets(secrets, time.time())[0]
        secrets.previous_until = time.time() + rotation.overlap_seconds
        secrets.secret = new_secret() if rotation.secret is None else rotation.secret
        profile.check_secret(secrets.secret, webhook.profile)
        await context.vault.confirm(edit.tx)
        await update_webhook(edit, id, sealed=secrets.seal(context.vault, id))
        await end_back_off(edit, [webhook])
        await edit.save()
        await edit.record("secret_rotated", webhookId=id, overlapSeconds=rotation.overlap_seconds)
    ends = datetime.fromtimestamp(secrets.previous_until, UTC)
    return RotatedSecret(secret=secrets.secret, overlap_ends_at=ends)


async def compare(context: Context, system_id: str, id: str, given: Comparison) -> Differences:
    webhook = (await load_system(context.db, context.tenant, system_id)).webhook(id)
    secrets, auth = webhook.secrets(context.vault), None
    if webhook.username is not None:
        auth = BasicAuth(username=webhook.username, password=secrets.password or "")
    pairs: dict[SecretField, tuple[object, object]] = {
        "secret": (given.secret, secrets.secret),
        "basicAuth": (given.basic_auth, auth),
        "headers": (given.headers, secrets.headers),
    }
    return Differences(differs=[name for name, pair in pairs.items() if _differ(*pair)])


def _differ(given: object, stored: object) -> bool:
    encode = msgspec.json.Encoder(order="sorted").encode
    return given is not UNSET and not hmac.compare_digest(encode(given), encode(stored))
