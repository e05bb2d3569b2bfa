"""Choose the checkpoint that a run goes back to after a setback, or give up with a message that names the fix."""

import logging
from collections import Counter

from gridfas.errors import RunError
from gridfas.planning.job import Job
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.sites.monitor import SiteLost
from gridfas.store import exchange
from gridfas.store.backend import Damaged
from gridfas.store.manifest import Checkpoint
from gridfas.store.near import NearDamaged

log = logging.getLogger("gridfas")

# How often a run may go back to one and the same checkpoint, for each cause.
_MOST_RETURNS_FOR_DAMAGE = 3
_MOST_RETURNS_FOR_LOST_SITES = 10


class Recovery:
    """Decides which of a run's checkpoints are still good after a setback.

    Each method returns those, oldest first, or raises RunError if the run cannot go on. With none, the run starts again
    from its initial state. Commits that are under way are waited for first, so that the manifest is up to date.
    """

    def __init__(self, job: Job, commits: CommitThread) -> None:
        self._job = job
        self._commits = commits
        self._writer = commits.writer
        self._returns: Counter[tuple[type, int]] = Counter()  # by the kind of setback, and the phase gone back to

    def after_damage(self, damage: Damaged) -> list[Checkpoint]:
        """Return the checkpoints that a damaged or missing object is no part of."""
        if not damage.key.startswith(f"{exchange.GROUP}/"):
            raise RunError(f"{damage} It is finished history, so the run cannot go on from it. Use --overwrite.")
        if damage.key.startswith(f"{exchange.GROUP}/{exchange.INITIAL}/"):
            raise RunError(f"{damage} The store holds nothing earlier to go back to. Use --overwrite.")
        self._commits.check(wait=True)
        sound = [kept for kept in self._writer.manifest.checkpoints if not _is_damaged(kept, damage)]
        self._allow_return(damage, sound, _MOST_RETURNS_FOR_DAMAGE, fix="Check the disk.")
        return sound

    def after_lost_site(self, loss: SiteLost) -> list[Checkpoint]:
        """Return all the checkpoints, since they are in the run's store and not at any site."""
        self._commits.check(wait=True)
        checkpoints = self._writer.manifest.checkpoints
        fix = "If hosts come and go this often, give them a near store that outlives them, under [sites]."
        self._allow_return(loss, checkpoints, _MOST_RETURNS_FOR_LOST_SITES, fix)
        return checkpoints

    def after_inexact_sum(self) -> list[Checkpoint]:
        """Return no checkpoint, since the sums that tiles have made of an observable cannot be put back in order."""
        self._commits.check(wait=True)
        reason = "An observable has values whose sum depends on the order of the nodes"
        if self._is_initial_state_gone():
            raise RunError(f"{reason}, so the run must start again, and its initial state is gone. Use --overwrite.")
        log.info("%s. Starting again, and measuring whole frames, which is slower.", reason)
        return []

    def _allow_return(self, cause: RunError, sound: list[Checkpoint], most: int, fix: str) -> None:
        """Warn that the run goes back to the newest sound checkpoint. Raise if it cannot, or has done so too often."""
        if not sound and self._is_initial_state_gone():
            raise RunError(f"{cause} The store holds nothing earlier to go back to. Use --overwrite.")
        phases = sound[-1].phases if sound else 0
        setback = (type(cause), phases)
        self._returns[setback] += 1
        if self._returns[setback] > most:
            raise RunError(f"{cause} That has now happened {most + 1} times in a row. {fix}")
        log.warning("%s Going back to phase %d and computing again from there.", cause, phases)

    def _is_initial_state_gone(self) -> bool:
        """Tell whether some initial field cannot be drawn again from the seed, and the store no longer has it."""
        has_given_fields = len(self._job.recipes) < len(self._job.rule.fields)
        return has_given_fields and not self._writer.manifest.staged


def _is_damaged(checkpoint: Checkpoint, damage: Damaged) -> bool:
    """Tell whether a damaged object is one of a checkpoint's pieces. Those in near stores are only copies."""
    if isinstance(damage, NearDamaged):
        return False
    folder = exchange.phase_folder(checkpoint.epoch, checkpoint.phases - 1)
    return damage.key.startswith(f"{folder}/")
