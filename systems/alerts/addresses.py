"""Checks an email address."""

import re

import idna

from base.errors import invalid, shown

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]*[A-Za-z0-9])?"
_EMAIL = re.compile(rf"{_ATOM}(?:\.{_ATOM})*@{_LABEL}(?:\.{_LABEL})*")


def email_address(text: str, field: str = "ownerEmail") -> str:
    local, at, domain = text.strip().rpartition("@")
    try:
        address = f"{local}{at}{_ascii_domain(domain)}"
    except UnicodeError:
        address = ""
    # Mail libraries would decode `=?…?=` into another address.
    if not _EMAIL.fullmatch(address) or "=?" in address:
        raise invalid(field, f"{shown(text)} is not one plain address, such as ops@example.com.")
    return address


def _ascii_domain(domain: str) -> str:
    """IDNA 2008. Python's own codec is IDNA 2003, which turns `ß` into `ss`, another domain."""
    return (domain.encode("idna") if domain.isascii() else idna.encode(domain, uts46=True)).decode()
