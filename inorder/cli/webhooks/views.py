"""Prints webhooks."""

from inorder.cli.shared.api import Api, Json
from inorder.cli.shared.terminal import print_facts
from inorder.cli.shared.views import Columns, command, show_list, topic_of, when

_COLUMNS: Columns = {
    "id": "id",
    "topic": "topic",
    "profile": "profile",
    "accepted": "acceptedPosition",
    "url": "url",
}


def show_webhooks(api: Api, system: Json, as_json: bool) -> None:
    adding = command(api, "webhooks", "create", system["id"], "URL")
    show_list(system["webhooks"], _COLUMNS, as_json, f"No webhooks yet. Add one: {adding}")


def show_webhook(webhook: Json) -> None:
    tls, oauth = webhook["tls"] or {}, webhook["oauth"]
    certificates = {"caCertificate": "a private CA", "clientCertificate": "a client certificate"}
    print_facts(
        {
            "Webhook": webhook["id"],
            "Description": webhook["description"],
            "URL": webhook["url"],
            "Topic": topic_of(webhook),
            "Profile": webhook["profile"],
            "Signing": webhook["signing"],
            "Public key": webhook["publicKey"],
            "Basic auth": webhook["basicAuth"] and f"as {webhook['basicAuth']['username']}",
            "Headers": ", ".join(webhook["headerNames"]) or None,
            "TLS": " and ".join(certificates[name] for name in certificates if tls.get(name))
            or None,
            "OAuth": oauth and f"as {oauth['clientId']} at {oauth['tokenUrl']}",
            "OAuth scope": oauth and oauth["scope"],
            "Last accepted": f"position {position}"
            if (position := webhook["acceptedPosition"])
            else None,
            "Created": when(webhook["createdAt"]),
        }
    )


def verification_lines(result: Json, *, secret_is_known: bool, new: bool = False) -> list[str]:
    """What the receiver needs in order to verify signatures."""
    its = "The new" if new else "Its"
    if result["publicKey"]:
        return [f"{its} public key: {result['publicKey']}"]
    return [] if secret_is_known else [f"{its} secret, shown only now: {result['secret']}"]
