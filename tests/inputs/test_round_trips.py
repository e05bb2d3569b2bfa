"""Round trips, as `ping` and loggers save them."""

import logging
import re

import pytest

from gridfas import InputError
from gridfas.inputs.round_trips import read_round_trips

LINUX = """PING host (192.0.2.7) 56(84) bytes of data.
64 bytes from host (192.0.2.7): icmp_seq=1 ttl=54 time=20.5 ms
From 192.0.2.1 icmp_seq=2 Destination Host Unreachable
[1700000000.123456] 64 bytes from host (192.0.2.7): icmp_seq=4 ttl=54 time=31 ms
64 bytes from host (192.0.2.7): icmp_seq=4 ttl=54 time=33.1 ms (DUP!)
"""
LINUX_SUMMARY = """
--- host ping statistics ---
5 packets transmitted, 2 received, +1 duplicates, +1 errors, 60% packet loss, time 4005ms
rtt min/avg/max/mdev = 20.500/28.200/33.100/5.512 ms
"""
MACOS = """PING 192.0.2.7 (192.0.2.7): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.7: icmp_seq=1 ttl=54 time=20.500 ms
64 bytes from 192.0.2.7: icmp_seq=2 ttl=54 time=31.000 ms
^C
--- 192.0.2.7 ping statistics ---
3 packets transmitted, 2 packets received, 33.3% packet loss
round-trip min/avg/max/stddev = 20.500/25.750/31.000/5.250 ms
"""
BUSYBOX = "64 bytes from 192.0.2.7: seq=0 ttl=54 time=20.500 ms\n64 bytes from 192.0.2.7: seq=3 ttl=54 time=31.000 ms\n"
WINDOWS = """
Pinging 192.0.2.7 with 32 bytes of data:
Reply from 192.0.2.7: bytes=32 time=20ms TTL=54
Request timed out.
Reply from 192.0.2.1: Destination host unreachable.
Reply from 192.0.2.7: bytes=32 time<1ms TTL=54

Ping statistics for 192.0.2.7:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 20ms, Average = 10ms
"""
GERMAN = """Ping wird ausgeführt für 192.0.2.7 mit 32 Bytes Daten:
Antwort von 192.0.2.7: Bytes=32 Zeit=20ms TTL=54
Zeitüberschreitung der Anforderung.

Ping-Statistik für 192.0.2.7:
    Pakete: Gesendet = 2, Empfangen = 1, Verloren = 1
    (50% Verlust),
    Minimum = 20ms, Maximum = 20ms, Mittelwert = 20ms
"""
BOTH = [20.5, 31]
LOGS = {
    "linux": (LINUX + LINUX_SUMMARY, BOTH, "3 lost and left out; 1 duplicate left out"),
    "linux, cut": (LINUX, BOTH, "2 lost and left out; 1 duplicate left out"),
    "two runs": (LINUX + MACOS, BOTH * 2, "3 lost and left out; 1 duplicate left out"),
    "macos": (MACOS, BOTH, "1 lost and left out"),
    "busybox": (BUSYBOX, BOTH, "2 lost and left out"),
    "windows": (WINDOWS.replace("\n", "\r\n").encode("utf-16"), [20, 0.5], "2 lost and left out; 1 under 1 ms"),
    "windows, ipv6": ("Reply from 2001:db8::7: time=20ms \nRequest timed out.\n", [20], "1 lost"),
    "windows, german": (GERMAN.encode("cp850"), [20], "1 lost and left out"),
    "windows, russian": ("Ответ от 192.0.2.7: число байт=32 время=20мс TTL=54\n".encode("cp866"), [20], ""),
    "first lost": ("seq,rtt_ms\n1,\n2,20.5\n3,31\n", BOTH, "1 lost"),
    "most lost": ("time;RTT (ms)\n10:00;\n10:01;20,5\n10:02;31\n10:03;\n10:04;\n10:05;NA\n", BOTH, "4 lost"),
    "lost with a status": ("ping_no,latency_ms,status\n1,,lost\n2,20.5,ok\n3,31,ok\n", BOTH, "1 lost"),
    "pandas": (",rtt_us\n0,20500\n1,\n2,31000\n", BOTH, "1 lost"),
    "r": ('"seq" "rtt_ms"\n"1" 1 20.5\n"2" 2 NA\n"3" 3 31\n', BOTH, "1 lost"),
    "one column, first lost": ("rtt_ms\nNA\n20.5\n31\n", BOTH, "1 lost"),
    "trailing commas": ("rtt_ms,\n20.5,\n31,\n", BOTH, ""),
    "decimal commas": ("rtt_ms\n20,5\n31,0\n", BOTH, ""),
    "a spaced name": ("Measured on Monday\nseq RTT (ms)\n1 20.5\n2 31\n", BOTH, ""),
    "a row of units": ("seq,rtt\n,[us]\n1,20500\n2,31000\n", BOTH, ""),
    "lost in other words": ("seq,rtt_ms\n1,NULL\n2,20.5\n3,n/a\n4,31\n", BOTH, "2 lost"),
    "one spaced name": ("ping time in ms\n20.5\n31\n", BOTH, ""),
}


@pytest.mark.parametrize("name", LOGS)
def test_round_trips_are_read_and_losses_counted(save, caplog, name):
    content, milliseconds, remark = LOGS[name]
    with caplog.at_level(logging.INFO, "gridfas"):
        trips = read_round_trips(save(content), None, None)
    assert [1000 * trip for trip in trips] == pytest.approx(milliseconds)
    (said,) = caplog.messages
    assert said.partition(" ms; ")[2].startswith(remark)
    assert ("lost" in said) == bool(remark)


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("time,rtt_ms\n10:00,20\n10:01,30\nTotal,50\n", "1 summary row left out, such as 'Total'"),
        ("seq;rtt_ms\n1;20\n2;30\n\nMin;20\nAverage:;25\nMax;30\n", "3 summary rows left out, such as 'Min'"),
        ("day,host,rtt_ms\nMon,a,20\n,Subtotal,20\nTue,a,30\n,Subtotal,30\nGrand Total,,50\n", "3 summary rows"),
        ("host,rtt_ms\nmax,20\nTotal Hosting,30\n", "median 25 ms."),
        ("kind,rtt_ms\nmin,20\nmax,30\n", "median 25 ms."),
    ],
)
def test_rows_that_sum_up_the_others_are_not_round_trips(save, caplog, text, remark):
    with caplog.at_level(logging.INFO, "gridfas"):
        assert read_round_trips(save(text), None, None) == [0.02, 0.03]
    assert remark in caplog.text


def test_a_sum_without_a_label_is_pointed_out(save, caplog):
    assert len(read_round_trips(save("rtt_ms\n20\n30\n25\n75\n"), None, None)) == 4
    assert "the last round trip is the sum of the others" in caplog.text


def test_ping_has_its_own_unit_and_one_line_says_what_was_read(save, caplog):
    with caplog.at_level(logging.INFO, "gridfas"):
        assert read_round_trips(save(BUSYBOX.replace("=3 ", "=1 "), "log"), None, "s") == [0.0205, 0.031]
    assert caplog.messages == ["Read log as the output of ping: 2 round trips, median 25.75 ms."]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seq,rtt_ms\n1,\n2,\n3,\n", "the column 'rtt_ms' holds no round trips"),
        ("seq\trtt_ms\n1\t\n2\t\n", "the column 'rtt_ms' holds no round trips"),
        ("seq,rtt_ms\n1\n2\n3\n", "the column 'rtt_ms' holds no round trips"),
        ("seq rtt_ms\n1\n2\n3\n", "the column 'rtt_ms' holds no round trips"),
        ("seq,rtt_ms\n1,timeout\n2,20.5\n", "line 2: 'timeout' is not a round trip"),
        ("seq,rtt_ms\n1,20,5\n2,31,5\n", "line 2"),
        ("PING 192.0.2.7 (192.0.2.7): 56 data bytes\nRequest timeout for icmp_seq 0\n", "no reply gives a time"),
    ],
)
def test_a_log_without_sound_round_trips_is_refused(save, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_round_trips(save(text), None, None)


@pytest.mark.parametrize("name", ["rtt_ms_us_east", "rtt_us_east_ms", "rtt_ms_us", "us_rtt_ms"])
def test_the_country_in_a_name_is_no_unit(save, name):
    assert list(read_round_trips(save(f"seq,{name}\n1,80\n"), None, None)) == [0.08]


@pytest.mark.parametrize("name", ["s3_latency_us", "k8s_rtt_us", "Server's RTT (us)", "ms_teams_rtt_us", "rtt_us_k8s"])
def test_a_name_that_looks_like_a_unit_is_none(save, name):
    assert list(read_round_trips(save(f"seq,{name}\n1,1500\n"), None, None)) == [0.0015]


def test_a_name_with_two_units_gets_a_warning_unless_the_unit_is_given(save, caplog):
    path = save("seq,ms_ping_to_us\n1,80\n")
    assert list(read_round_trips(path, None, "ms")) == [0.08]
    assert "two units" not in caplog.text
    read_round_trips(path, None, None)
    assert "has two units, and us was taken" in caplog.text


@pytest.mark.parametrize("name", ["ms_delays", "ms_rtts", "pings_ms"])
def test_the_s_of_a_plural_is_no_unit(save, name):
    assert list(read_round_trips(save(f"seq,{name}\n1,80\n"), None, None)) == [0.08]
