"""The flags that `webhooks create` and `webhooks update` share."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer

from base.errors import Invalid
from inorder.cli.shared.options import SecretEnv, from_environment, mapping, match_of


@dataclass
class WebhookFlags:
    description: Annotated[str | None, typer.Option(metavar="TEXT", help="What it is for.")] = None
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The format of its requests: standard (the default), cloudevents, authway-v2, "
            "identsphere, cerberus, aidenid, signward, or the older authway.",
        ),
    ] = None
    match: Annotated[
        list[str] | None,
        typer.Option(metavar="ATTRIBUTE=VALUE", help="Narrows the topic. Repeat it for several."),
    ] = None
    signing: Annotated[
        Literal["hmac", "ed25519"] | None,
        typer.Option(help="With ed25519, the receiver needs only a public key."),
    ] = None
    secret_env: SecretEnv = None
    header_env: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HEADER=NAME", help="A header, and the variable that holds its value."
        ),
    ] = None
    username: Annotated[
        str | None, typer.Option(metavar="NAME", help="For basic authentication.")
    ] = None
    password_env: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable that holds its password.")
    ] = None
    ca_certificate: Annotated[
        str | None, typer.Option(metavar="FILE", help="A private certificate authority, in PEM.")
    ] = None
    client_certificate: Annotated[
        str | None, typer.Option(metavar="FILE", help="A client certificate, in PEM.")
    ] = None
    client_key: Annotated[
        str | None, typer.Option(metavar="FILE", help="Its private key, in PEM.")
    ] = None
    client_key_env: Annotated[
        str | None, typer.Option(metavar="NAME", help="Or the variable that holds that key.")
    ] = None
    oauth_token_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Where to get an OAuth 2 access token.")
    ] = None
    oauth_client_id: Annotated[
        str | None, typer.Option(metavar="ID", help="The OAuth client's id.")
    ] = None
    oauth_secret_env: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable that holds its secret.")
    ] = None
    oauth_secret_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="Or the file that holds that secret.")
    ] = None
    oauth_scope: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The scope to request the token for.")
    ] = None

    def fields(self, current: dict[str, Any]) -> dict[str, Any]:
        """Those that were given, as the API takes them. `current` is empty for a new webhook."""
        from inorder.cli.shared.api import given

        if (self.username is None) != (self.password_env is None):
            raise Invalid("--username and --password-env must be given together.")
        headers = mapping(self.header_env, "--header-env")
        password = from_environment(self.password_env)
        return given(
            description=self.description,
            profile=self.profile,
            match=match_of(self.match, "--match") or None,
            signing=self.signing,
            secret=from_environment(self.secret_env),
            headers={header: from_environment(name) for header, name in headers.items()} or None,
            basicAuth=password and {"username": self.username, "password": password},
            tls=_merged(
                current.get("tls"),
                caCertificate=_file(self.ca_certificate),
                clientCertificate=_file(self.client_certificate),
                clientKey=_secret(self.client_key, self.client_key_env, "the client key"),
            ),
            oauth=_merged(
                current.get("oauth"),
                tokenUrl=self.oauth_token_url,
                clientId=self.oauth_client_id,
                clientSecret=_secret(
                    self.oauth_secret_file, self.oauth_secret_env, "the OAuth secret"
                ),
                scope=self.oauth_scope,
            ),
        )


def _merged(current: dict[str, Any] | None, **parts: str | None) -> dict[str, Any] | None:
    """The API replaces the object whole, except for its secret, so add the parts that stay."""
    from inorder.cli.shared.api import given

    changes = given(**parts)
    return given(**current or {}) | changes if changes else None


def _file(path: str | None) -> str | None:
    from inorder.cli.shared.text import read_small_file

    return None if path is None else read_small_file(path)


def _secret(path: str | None, variable: str | None, name: str) -> str | None:
    if path is not None and variable is not None:
        raise Invalid(f"Give {name} either in a file or in a variable, not both.")
    return _file(path) or from_environment(variable)
