"""A budget that one tenant can use in full, without being able to keep it from the others."""

from collections.abc import Callable


class Shares:
    """When the budget is used up, a tenant is still served if another holds more than it would.

    It draws on `reserve` first, and then evicts claims of the tenant that holds the most.
    """

    def __init__(self, total: int, *, reserve: int = 0) -> None:
        self.total = total
        self.used = 0
        self._ceiling = total + reserve
        self._held: dict[str, int] = {}
        # Dictionaries serve as sets that keep the oldest claim first.
        self._claims: dict[str, dict[Claim, None]] = {}

    def take(self, claim: "Claim", amount: int) -> bool:
        """Adds to a claim, unless that would be more than its tenant's share."""
        held = self._held.get(claim.tenant, 0) + amount
        if self.used + amount > self.total and not self._make_room(held, amount):
            return False
        self.used += amount
        claim.amount += amount
        self._held[claim.tenant] = held
        self._claims.setdefault(claim.tenant, {})[claim] = None
        return True

    def release(self, claim: "Claim") -> None:
        claims = self._claims.get(claim.tenant, {})
        if claim in claims:
            del claims[claim]
            self.used -= claim.amount
            self._held[claim.tenant] -= claim.amount
            claim.amount = 0
            if not claims:
                del self._claims[claim.tenant], self._held[claim.tenant]

    def _make_room(self, held: int, amount: int) -> bool:
        if max(self._held.values(), default=0) <= held:
            return False
        while self.used + amount > self._ceiling:
            larger = [tenant for tenant, theirs in self._held.items() if theirs > held]
            larger.sort(key=self._held.__getitem__, reverse=True)
            victim = next((c for t in larger for c in self._claims[t] if c.evict), None)
            if victim is None or victim.evict is None:
                return False
            self.release(victim)
            victim.evict()
        return True


class Claim:
    """What one request holds. `evict` ends the request early, and is None if nothing can."""

    __slots__ = ("amount", "evict", "tenant")

    def __init__(self, tenant: str, evict: Callable[[], None] | None = None) -> None:
        self.tenant = tenant
        self.evict = evict
        self.amount = 0
