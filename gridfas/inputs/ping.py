"""Read the output of `ping`, as Linux, macOS, BusyBox and Windows print it."""

import re
from typing import NamedTuple

from gridfas.inputs.cells import numbered_lines

_START = re.compile(r"^\W{0,3}(PING6?[ (]\S.*bytes|Pinging \S+ .*with \d+ bytes)", re.MULTILINE)
# The word before the sign differs by language, and so may the unit. A summary has a space before its signs.
_TIME = re.compile(r"(?<=[^\s\d])([=<]) ?(\d{1,9}(?:[.,]\d{1,9})?) ?(?:ms\b|msec\b|мс\b|\ufffd{1,2}(?= TTL))")
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ](\d{1,9})")
_SENT = re.compile(r"^(\d{1,9}) packets transmitted|= (\d{1,9}), [^=,]{1,30}= \d+, [^=,]{1,30}= \d+ ?(?:\(|$)")
_FAILURE = re.compile(r"timed out|unreachable|general failure|transmit failed|expired in transit", re.IGNORECASE)
_REPLY_SIGN = re.compile(r"ttl=|hlim=|seq=|: [^\s=<]{1,20}[=<]", re.IGNORECASE)
BELOW_RESOLUTION = 0.5  # Windows prints `time<1ms`, which counts as this share of the bound


class Replies(NamedTuple):
    """The round trips in milliseconds, and the counts of packets that were lost, duplicated or too fast to time."""

    milliseconds: list[float]
    lost: int
    duplicates: int
    bounded: int


def is_ping_output(text: str) -> bool:
    """Tell whether the text begins as `ping` does, or holds its replies."""
    start = text[:100_000]
    lines = (line for line in start.split("\n") if _TIME.search(line))
    return bool(_START.search(start)) or any(map(_REPLY_SIGN.search, lines))


def _lost(answered: int, failures: int, sequence: set[int]) -> int:
    """Count the losses of a run without a summary. Linux shows them only as gaps in the sequence numbers."""
    return max(max(sequence) - min(sequence) + 1 - answered, 0) if sequence else failures


def read_replies(text: str) -> Replies:
    """Read every reply of one run of `ping`, or of several in a row. A duplicate is not a round trip."""
    times: list[float] = []
    sequence: set[int] = set()
    lost = duplicates = bounded = failures = earlier = 0
    for _, line in numbered_lines(text):
        summary = _SENT.search(line.strip())
        if summary or _START.match(line):
            answered = len(times) - earlier
            sent = int(summary[1] or summary[2]) if summary else answered + _lost(answered, failures, sequence)
            lost += max(sent - answered, 0)
            sequence, failures, earlier = set(), 0, len(times)
            continue
        if number := _SEQUENCE.search(line):
            sequence.add(int(number[1]))
        if not (time := _TIME.search(line)):
            failures += bool(_FAILURE.search(line))
        elif "DUP!" in line:
            duplicates += 1
        else:
            bounded += time[1] == "<"
            times.append(float(time[2].replace(",", ".")) * (BELOW_RESOLUTION if time[1] == "<" else 1))
    return Replies(times, lost + _lost(len(times) - earlier, failures, sequence), duplicates, bounded)
