"""Estimate which share of the attempts at max_rate are real events, which is what a rejection-free run costs."""

import logging
from contextlib import suppress
from dataclasses import replace

from gridfas.domains.protocol import Domain, Start
from gridfas.errors import InputError, RunError
from gridfas.geometry.timeline import Timeline
from gridfas.rules.base import Model
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.rules.rule import Rule, make_rule

log = logging.getLogger("gridfas")

LEAST_SHARE = 1e-100  # stands for 0, since estimates divide by the share
_WINDOWS, _WINDOW_EVENTS = 5, 8000  # of the pilot run
_MOSTLY_REJECTED = 0.02


def pilot_share(rule: Rule, domain: Domain, start: Start, until: float, is_users: bool) -> float:
    """The share over a whole run, from the first events of a small part of it. The rest is taken to go on likewise."""
    kernel, region, state = domain.pilot(rule, Timeline(None, (until,)), start)
    if is_users:
        compile_or_explain(kernel.compile, rule)
    data, total, began = kernel.start(region, state), 0.0, 0.0
    try:
        for _ in range(_WINDOWS):
            began = float(data.clock.min())
            data, events = kernel.advance(region, data, _WINDOW_EVENTS)
            total += events
            if data.clock.min() >= until:
                break
    except RunError:  # if the run itself meets the fault, it will name the right node
        return 1.0
    reached = float(data.clock.min())
    total += events * (until - reached) / max(reached - began, 1e-300)
    return min(max(total / (region.size * until * rule.mean_max_rate), LEAST_SHARE), 1.0)


def suggest_rejection_free(model: Model, rule: Rule, domain: Domain, state: Start) -> None:
    """Tell the user if thinning rejects nearly every attempt in a `state`, and the model could do without."""
    if rule.rejection_free or rule.is_stencil:
        return
    with suppress(InputError):
        real = replace(make_rule(model, rejection_free=True), mean_max_rate=rule.mean_max_rate)
        if not real.rate_reads_time and (share := domain.trial(real, state).real_share()) < _MOSTLY_REJECTED:
            log.info(
                'Only about %s of attempts change anything. With method = "rejection-free" this would be faster.',
                f"{100 * share:.1g}%",
            )
