"""Publishes inside its own transaction, so that the row and the event commit together.

DATABASE_URL=postgresql://... python examples/sign_up.py ada@example.com
"""

import asyncio
import os
import sys

import asyncpg
from inorder_client import publish_in_transaction_async

USERS = "CREATE TABLE IF NOT EXISTS example_users (email text PRIMARY KEY)"


async def sign_up(db, email):
    async with db.transaction():
        event_id = await publish_in_transaction_async(
            db, "user", "user.created", {"email": email}, key=email
        )
        # If the address is taken, this fails, and the event is rolled back with it.
        await db.execute("INSERT INTO example_users VALUES ($1)", email)
    return event_id


async def main(email):
    db = await asyncpg.connect(os.environ["DATABASE_URL"])
    try:
        await db.execute(USERS)
        print(f"Signed up {email}, and published {await sign_up(db, email)}.")
    except asyncpg.UniqueViolationError:
        sys.exit(f"{email} is taken. Nothing was published.")
    finally:
        await db.close()


if __name__ == "__main__":
    if len(sys.argv) != 2 or "DATABASE_URL" not in os.environ:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1]))
