"""Operations: what a caller can do. The API and the console both call them, and so both get the
same checks."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast, get_type_hints

from api.keys import Caller, Keyring
from api.rates import Rates
from base.errors import Forbidden
from base.health import Health
from base.postgres.database import Database, Session
from base.postgres.notifications import Notifier
from streams.events import Limits
from streams.publishing.publisher import Publisher
from streams.reading.pull import Puller
from streams.topics import Selector
from systems.alerts.sign_in import SignInMailer
from systems.model.context import Context
from systems.model.stored import load_system, no_system
from systems.model.vault import Vault
from systems.outbound.guard import Guard
from systems.outbound.sender import Sender

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Services:
    db: Database
    keyring: Keyring
    vault: Vault
    guard: Guard
    notifier: Notifier
    health: Health
    publisher: Publisher
    puller: Puller
    sender: Sender
    sign_in_mailer: SignInMailer
    limits: Limits
    public_url: str
    owner_sign_in: bool
    rates: Rates = field(default_factory=Rates)


@dataclass(slots=True)
class Call:
    services: Services
    caller: Caller
    tenant: str
    # The tenant's share of the pool, or the transaction that also stores the response under
    # an Idempotency-Key.
    db: Session
    tenant_was_named: bool = False
    hung_up: Callable[[], bool] = field(default=lambda: False)

    @classmethod
    async def begin(cls, services: Services, key: str, tenant: str | None) -> "Call":
        caller = await services.keyring.caller(key)
        acts_on = await services.keyring.tenant(caller, tenant)
        return cls(services, caller, acts_on, services.db.of(acts_on), bool(tenant))

    @property
    def context(self) -> Context:
        shared = self.services
        return Context(
            self.db, self.tenant, self.caller.actor, shared.vault, shared.guard, shared.notifier
        )

    async def selectors(self) -> list[Selector] | None:
        """The events that an owner may read: those of its webhooks. None for any other caller."""
        if self.caller.system_id is None:
            return None
        system = await load_system(self.db, self.tenant, self.caller.system_id)
        return [selector for webhook in system.webhooks for selector in webhook.selectors()]

    async def scope(self) -> Selector | None:
        """The scope of an owner's system. None if it has none, and for any other caller."""
        if self.caller.system_id is None:
            return None
        system = await load_system(self.db, self.tenant, self.caller.system_id)
        return system.scope.selector if system.scope else None


@dataclass(frozen=True)
class Access:
    """Any one of `scopes` is enough; with none, only an operator passes. `bound` admits a key
    that is bound to a system, for that system. `scoped` admits it only if the system has a
    scope."""

    scopes: tuple[str, ...]
    bound: bool = False
    scoped: bool = False

    def allows(self, caller: Caller) -> bool:
        if caller.operator:
            return True
        return not caller.scopes.isdisjoint(self.scopes) and (self.bound or not caller.system_id)

    def check(self, caller: Caller, system_id: str | None = None) -> None:
        if system_id is not None and caller.system_id not in (None, system_id):
            raise no_system(system_id)
        if not self.allows(caller):
            raise Forbidden(f"This needs {self}. Ask an operator for one.")

    async def check_scope(self, call: Call) -> None:
        if self.scoped and call.caller.system_id and await call.scope() is None:
            raise Forbidden(
                "An owner can do this only if the system has a `scope`. Ask an operator to set one."
            )

    def __str__(self) -> str:
        if not self.scopes:
            return "an operator key"
        scopes = " or ".join(f"`{scope}`" for scope in self.scopes)
        if self.scoped:
            return f"a key with the scope {scopes}, not bound to a system that has no `scope`"
        return f"a key with the scope {scopes}{'' if self.bound else ', not bound to a system'}"


OPERATOR_ONLY = Access(())
PUBLISH = Access(("publish",))
READ = Access(("read",))
READ_OWN = Access(("read",), bound=True)
MANAGE = Access(("manage",))
MANAGE_OWN = Access(("manage",), bound=True)
MANAGE_SCOPED = Access(("manage",), bound=True, scoped=True)
ERASE = Access(("erase",))
INSPECT = Access(("read", "manage"))
INSPECT_OWN = Access(("read", "manage"), bound=True)
INSPECT_SCOPED = Access(("read", "manage"), bound=True, scoped=True)


@dataclass(frozen=True)
class Operation:
    """A route. Its function's `body`, `query` and return types validate it and describe it."""

    method: str
    path: str
    access: Access
    status: int
    function: Callable[..., Awaitable[Any]]
    body: Any
    query: Any
    result: Any
    # False if it waits on the outside world, and so must not hold a transaction.
    atomic: bool
    # It names a point in the log, which retention may have removed.
    reaches_back: bool


OPERATIONS: list[Operation] = []

Function = Callable[Concatenate[Call, P], Awaitable[R]]


def guarded(access: Access) -> Callable[[Function[P, R]], Function[P, R]]:
    """Checks the caller first. A parameter named `system_id` must be a bound key's own."""

    def decorate(function: Function[P, R]) -> Function[P, R]:
        names = list(inspect.signature(function).parameters)[1:]

        @wraps(function)
        async def checked(call: Call, /, *args: P.args, **kwargs: P.kwargs) -> R:
            given = dict(zip(names, args, strict=False), **kwargs) if args else kwargs
            access.check(call.caller, cast(str | None, given.get("system_id")))
            if access.scoped:
                await access.check_scope(call)
            return await function(call, *args, **kwargs)

        return checked

    return decorate


def operation(
    route: str,
    access: Access,
    *,
    status: int = 200,
    atomic: bool = True,
    reaches_back: bool = False,
) -> Callable[[Function[P, R]], Function[P, R]]:
    def register(function: Function[P, R]) -> Function[P, R]:
        method, path = route.split()
        checked = guarded(access)(function)
        hints = get_type_hints(function)
        body, query, result = hints.get("body"), hints.get("query"), hints["return"]
        OPERATIONS.append(
            Operation(
                method, path, access, status, checked, body, query, result, atomic, reaches_back
            )
        )
        return checked

    return register
