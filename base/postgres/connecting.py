"""The first connection of a server or a command."""

import asyncio
import logging
import time

import asyncpg

from base.errors import StartupError
from base.postgres.database import Address
from base.postgres.hosts import CannotConnect, describe
from base.postgres.parameters import BadParameter

log = logging.getLogger("inorder")

# A database that starts together with Inorder is not worth a warning.
_QUIET_SECONDS = 10


async def reach(
    url: str, timeout: float, setting: str = "INORDER_DATABASE_URL", *, patience: float = 0
) -> Address:
    """Keeps trying for `patience` seconds while the database is down or has no primary."""
    began, warned = time.monotonic(), False
    while True:
        try:
            return await Address(url, timeout).probed()
        except BadParameter as error:
            raise StartupError(f"{setting} cannot be used: {error}.") from None
        except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
            cause = f"Cannot reach the database of {setting}: {describe(error)}."
            temporary = isinstance(error, CannotConnect) and error.temporary
            waited = time.monotonic() - began
            if not temporary or waited >= patience:
                raise StartupError(cause) from None
        if waited >= _QUIET_SECONDS and not warned:
            log.warning("%s Trying again for %.0f seconds.", cause, patience - waited)
            warned = True
        await asyncio.sleep(0.25)
