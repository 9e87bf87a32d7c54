"""Creating a campaign's file, or carrying on with the one that is there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfbo._campaign.errors import OtherProblemError
from mfbo._campaign.state.settings import Policy, Problem
from mfbo._campaign.storage.encoding import differences
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import Ledger
from mfbo.designs._pool import Pool


def start(
    ledger: Ledger, problem: Problem, policy: Policy, seeded: bool, whole_pool: Callable[[], Pool | None]
) -> None:
    """Store a new campaign, or this policy for the same problem. Nothing is written if nothing changes.

    Args:
        seeded: Whether the user chose the policy's seed. Otherwise a stored one is kept.
        whole_pool: The given pool with every column as a variable, if that is possible.
    """

    def new_policy(tables: Tables) -> Policy | None:
        if not tables.exist(ledger.store.name):
            return policy
        tables.verify()
        changed = differences(tables.problem, problem)
        if "candidates" in changed and _same_numbers(tables.problem, whole_pool()):
            del changed["candidates"]
        if changed:
            raise OtherProblemError.of(ledger.store.name, changed)
        wanted = policy if seeded else replace(policy, seed=tables.policy().seed)
        return None if wanted == tables.policy() else wanted

    with ledger.store.transaction(create=True) as tables:
        if new_policy(tables) is None:
            return
    with ledger.store.transaction(write=True, create=True) as tables:
        if (wanted := new_policy(tables)) is not None:
            if not tables.exist(ledger.store.name):
                tables.create(problem)
            tables.put_policy(wanted)


def _same_numbers(stored: Problem, whole: Pool | None) -> bool:
    """Format 1 knew neither labels nor a data frame's names. Such a campaign carries on as it was stored."""
    pool = stored.space
    if whole is None or not isinstance(pool, Pool) or pool.labels or pool.choices or whole.choices:
        return False
    return (pool.numbered or pool.names == whole.names) and np.array_equal(pool.x, whole.x)
