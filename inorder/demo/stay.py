"""`--stay`: steady traffic, and systems in several states to look at in the console."""

import asyncio
import random
from typing import Any

from inorder.cli.shared.terminal import Coloured, say
from inorder.demo.outside import Mailbox, Receiver
from inorder.demo.provider import Provider
from inorder.demo.story import show_email


async def stay(provider: Provider, receiver: Receiver, mailbox: Mailbox, crm: Any) -> None:
    """Runs until it is cancelled."""
    working = f"{receiver.url}/ok"
    webhook = f"/api/systems/{crm['id']}/webhooks/{crm['webhooks'][0]['id']}"
    await provider.call("PATCH", webhook, {"url": working})
    await _add_systems(provider, working, f"{receiver.url}/down")
    say()
    say(Coloured("The demo stays up, with live traffic. Sign in to the console:", "cyan"))
    say(f"   Console  {provider.url}/")
    say(f"   API key  {provider.key}")
    say()
    say(f"The system `billing` is about to halt. Change its webhook's URL to {working}")
    say("and press Start. To do that as its owner, open the link in its alert, and ask for a")
    say("sign-in link by email. Emails appear here. Ctrl-C stops the demo and removes its data.")
    while True:
        await provider.publish(random.randint(1, 3))
        await asyncio.sleep(random.uniform(0.1, 0.9))
        while not mailbox.messages.empty():
            say()
            show_email(mailbox.messages.get_nowait())


async def _add_systems(provider: Provider, working: str, broken: str) -> None:
    billing = await provider.add_system(
        "billing",
        {"url": broken, "topic": "organisation, user", "startFrom": "beginning"},
        retry={"schedule": [1, 2]},
        maxRequestsPerSecond=20,  # Slow enough to watch it catch up.
    )
    security = await provider.add_system(
        "security", {"url": working, "topic": "user/mfa.*, user/user.signed_in"}, lanes=4
    )
    await provider.add_system("warehouse", {"url": working, "topic": "*"}, batch={})
    for system in (billing, security):
        await provider.start(system["id"])
