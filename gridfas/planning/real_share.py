"""Estimate which share of the attempts at max_rate are real events, which is what a rejection-free run costs."""

import logging
from dataclasses import replace

from gridfas.domains.protocol import Domain, Start
from gridfas.errors import InputError, RunError
from gridfas.geometry.timeline import Timeline
from gridfas.rules.base import Model
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.rules.rule import Rule, make_rule

log = logging.getLogger("gridfas")

_LEAST_SHARE = 1e-100
_PILOT_WINDOWS = 5
_PILOT_WINDOW_EVENTS = 8000
_MOSTLY_REJECTED = 0.02  # below this share, we suggest the rejection-free method


def bounded_share(share: float) -> float:
    """Bring an estimated share to at most 1, and to a little above 0, since other estimates divide by it."""
    return min(max(share, _LEAST_SHARE), 1.0)


def pilot_share(rule: Rule, domain: Domain, start: Start, until: float, *, is_users: bool) -> float:
    """Estimate the share of a run's attempts that are real events, from a short *pilot* run of its first events.

    The domain picks the nodes: a corner of a lattice, or the whole of a graph. The rest of the run is taken to go on at
    the pace of the pilot's last window. If the rule fails in the pilot, the share is 1.

    `is_users` says that the rule is a user's, so that a failure to compile needs explaining.
    """
    kernel, region, state = domain.pilot(rule, Timeline(None, (until,)), start)
    if is_users:
        compile_or_explain(kernel.compile, rule)
    data = kernel.start(region, state)
    total = 0.0
    try:
        for _ in range(_PILOT_WINDOWS):
            window_began = float(data.clock.min())
            data, window_events = kernel.advance(region, data, _PILOT_WINDOW_EVENTS)
            total += window_events
            if data.clock.min() >= until:
                break
    except RunError:  # if the run itself meets the fault, it will name the right node
        return 1.0
    reached = float(data.clock.min())
    window_duration = max(reached - window_began, 1e-300)
    total += window_events * (until - reached) / window_duration
    attempts = region.size * until * rule.mean_max_rate
    return bounded_share(total / attempts)


def suggest_rejection_free(model: Model, rule: Rule, domain: Domain, state: Start) -> None:
    """Tell the user if thinning rejects nearly every attempt in a `state`, and the model could do without."""
    if rule.rejection_free or rule.is_stencil:
        return
    try:
        other_rule = make_rule(model, rejection_free=True)
        if other_rule.rate_reads_time:
            return
        other_rule = replace(other_rule, mean_max_rate=rule.mean_max_rate)
        share = domain.trial(other_rule, state).real_share()
    except InputError:  # the model cannot run in that way
        return
    if share < _MOSTLY_REJECTED:
        log.info(
            'Only about %s of attempts change anything. With method = "rejection-free" this would be faster.',
            f"{100 * share:.1g}%",
        )
