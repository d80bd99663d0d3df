"""Translates between a webhook and the fields of its form."""

from typing import Any

from api.console.forms import Form, changed, match_text, one_line
from base.errors import invalid
from systems.model.webhook_status import Webhook

# The checkbox of an entry of the catalogue is named with this, its stream and its type.
_PICK = "pick:"
_CERTIFICATES = ("caCertificate", "clientCertificate")
_OAUTH = ("tokenUrl", "clientId", "scope")


def form_of(webhook: Webhook | None) -> Form:
    if webhook is None:
        return Form({"profile": "standard", "signing": "hmac", "startFrom": "now"})
    tls, oauth = webhook.tls, webhook.oauth
    texts = {
        "description": webhook.description,
        "tls.caCertificate": tls and tls.ca_certificate,
        "tls.clientCertificate": tls and tls.client_certificate,
    }
    lines = {
        "url": webhook.url,
        "topic": webhook.topic,
        "profile": webhook.profile,
        "signing": webhook.signing,
        "basicAuth.username": webhook.basic_auth.username if webhook.basic_auth else None,
        "oauth.tokenUrl": oauth and oauth.token_url,
        "oauth.clientId": oauth and oauth.client_id,
        "oauth.scope": oauth and oauth.scope,
    }
    return Form(
        {name: (text or "").replace("\r\n", "\n") for name, text in texts.items()}
        | {name: one_line(text or "") for name, text in lines.items()}
        | {"match": match_text(webhook.match)}
    )


def body_of(form: Form, webhook: Webhook | None) -> dict[str, Any]:
    """What the form changes. Secrets cannot be read back, so an empty one keeps what is stored."""
    before = form_of(webhook)
    # An owner's form may have no topic.
    form = Form({**before.values, **form.values})
    body = changed(_fields(form), _fields(before) if webhook else {})
    if form["secret"]:
        body["secret"] = form["secret"]
    if form.optional("headers") or form["removeHeaders"]:
        body["headers"] = _headers(form["headers"])
    return body | _basic_auth(form, before["basicAuth.username"])


def _fields(form: Form) -> dict[str, Any]:
    tls = {name: form.optional(f"tls.{name}") for name in (*_CERTIFICATES, "clientKey")}
    oauth = {name: form[f"oauth.{name}"].strip() for name in _OAUTH}
    if secret := form["oauth.clientSecret"]:
        oauth["clientSecret"] = secret
    return {
        **{name: form[name] for name in ("url", "profile", "signing")},
        "topic": _topic(form),
        "match": form.match("match"),
        "description": form.optional("description"),
        "tls": tls if any(tls.values()) else None,
        "oauth": oauth if any(oauth.values()) and not form["removeOauth"] else None,
    }


def _topic(form: Form) -> str:
    """The script copies ticked types into the topic. Without it, they are added here."""
    typed = {part.strip().lower() for part in form["topic"].split(",")}
    picked = [n.removeprefix(_PICK) for n, on in form.values.items() if n.startswith(_PICK) and on]
    more = [kind for kind in picked if kind.lower() not in typed]
    return ", ".join(filter(None, [form["topic"].strip(" ,"), *more])) if more else form["topic"]


def _basic_auth(form: Form, before: str) -> dict[str, Any]:
    username, password = form["basicAuth.username"], form["basicAuth.password"]
    if form["removeBasicAuth"]:
        return {"basicAuth": None}
    if before and username not in ("", before) and not password:
        raise invalid("basicAuth.password", "must be given again with a new user name.")
    if not password and username == before:
        return {}
    given = username or password
    return {"basicAuth": {"username": username, "password": password} if given else None}


def _headers(text: str) -> dict[str, str]:
    headers: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        name, colon, value = (piece.strip() for piece in line.partition(":"))
        if line.strip() and not colon:
            raise invalid("headers", f"line {number} has no colon. Write `Name: value`.")
        if name in headers:
            raise invalid("headers", f"line {number} repeats a name. Keep one.")
        if colon:
            headers[name] = value
    return headers
