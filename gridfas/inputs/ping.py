"""Read the output of `ping`, as Linux, macOS, BusyBox and Windows print it."""

import re
from dataclasses import dataclass, field

from gridfas.inputs.cells import numbered_lines

_START = re.compile(r"^\W{0,3}(PING6?[ (]\S.*bytes|Pinging \S+ .*with \d+ bytes)", re.MULTILINE)
# The word before the sign differs by language, and so may the unit. A summary has a space before its signs.
_TIME = re.compile(
    r"(?<=[^\s\d])(?P<sign>[=<]) ?(?P<amount>\d{1,9}(?:[.,]\d{1,9})?) ?(?:ms\b|msec\b|мс\b|\ufffd{1,2}(?= TTL))"
)
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ](\d{1,9})")
_SUMMARY = re.compile(
    r"^(?P<unix_sent>\d{1,9}) packets transmitted"
    r"|= (?P<windows_sent>\d{1,9}), [^=,]{1,30}= \d+, [^=,]{1,30}= \d+ ?(?:\(|$)"
)
_FAILURE = re.compile(r"timed out|unreachable|general failure|transmit failed|expired in transit", re.IGNORECASE)
_REPLY_SIGN = re.compile(r"ttl=|hlim=|seq=|: [^\s=<]{1,20}[=<]", re.IGNORECASE)
_OPENING_LENGTH = 100_000
BELOW_RESOLUTION = 0.5  # Windows prints `time<1ms`, which counts as this share of the bound


@dataclass
class Replies:
    """What the output of `ping` says of its packets.

    Attributes:
        milliseconds: The round trip of each packet that was answered.
        lost: How many packets got no answer.
        duplicates: How many answers came a second time.
        bounded: How many round trips were too short to time, so that only a bound is known.
    """

    milliseconds: list[float] = field(default_factory=list)
    lost: int = 0
    duplicates: int = 0
    bounded: int = 0


@dataclass
class _PingCall:
    """The counts of one call of `ping`. A file may hold the output of several, one after another."""

    answered: int = 0
    failures: int = 0  # lines that report a timeout or another error
    sequence_numbers: set[int] = field(default_factory=set)

    def lost(self, sent: int | None = None) -> int:
        """Count the lost packets, given how many were `sent` if a summary says so.

        Without a summary, Linux shows losses only as gaps in the sequence numbers.
        """
        if sent is None:
            if not self.sequence_numbers:
                return self.failures
            sent = max(self.sequence_numbers) - min(self.sequence_numbers) + 1
        return max(sent - self.answered, 0)


def is_ping_output(text: str) -> bool:
    """Tell whether the text begins as `ping` does, or holds its replies."""
    opening = text[:_OPENING_LENGTH]
    if _START.search(opening):
        return True
    return any(_TIME.search(line) and _REPLY_SIGN.search(line) for line in opening.split("\n"))


def _packets_sent(line: str) -> int | None:
    """Return the number of packets sent if the line is the summary of a call, and else None."""
    summary = _SUMMARY.search(line.strip())
    if not summary:
        return None
    return int(summary["unix_sent"] or summary["windows_sent"])


def _record_line(line: str, call: _PingCall, replies: Replies) -> None:
    """Count the reply or the failure that a line reports, if it reports one."""
    if sequence_number := _SEQUENCE.search(line):
        call.sequence_numbers.add(int(sequence_number[1]))
    time = _TIME.search(line)
    if not time:
        if _FAILURE.search(line):
            call.failures += 1
        return
    if "DUP!" in line:
        replies.duplicates += 1
        return
    milliseconds = float(time["amount"].replace(",", "."))
    if time["sign"] == "<":
        replies.bounded += 1
        milliseconds *= BELOW_RESOLUTION
    replies.milliseconds.append(milliseconds)
    call.answered += 1


def read_replies(text: str) -> Replies:
    """Read every reply of one call of `ping`, or of several in a row. A duplicate is not a round trip."""
    replies = Replies()
    call = _PingCall()
    for _, line in numbered_lines(text):
        sent = _packets_sent(line)
        if sent is not None or _START.match(line):
            replies.lost += call.lost(sent)
            call = _PingCall()
        else:
            _record_line(line, call, replies)
    replies.lost += call.lost()
    return replies
