"""Link rates, as operators write them."""

import pytest

from cellcache.sizes import SizeError, format_rate, parse_rate


@pytest.mark.parametrize(
    ("text", "bytes_per_second"),
    [
        *((text, 1_250_000) for text in ("10Mbit", "10mbit", "10 Mbit/s", "10Mbps", "10Mb/s", "1250000")),
        ("1Gbit", 125_000_000),
        ("1.5kbit", 188),
        ("2MiB", 2 << 20),
        ("2m", 2 << 20),
        ("2MB/s", 2_000_000),
        ("2MBps", 2_000_000),
    ],
)
def test_a_rate_is_read_in_bits_or_bytes(text, bytes_per_second):
    assert parse_rate(text) == bytes_per_second


@pytest.mark.parametrize("text", ["", "fast", "0", "0Mbit", "-1Mbit", "10Mbit/h", "1bit"])
def test_what_is_no_rate_is_refused_with_an_example(text):
    with pytest.raises(SizeError, match="10Mbit"):
        parse_rate(text)


def test_a_rate_is_written_as_links_are_sold():
    rates = [format_rate(rate) for rate in (0, 80_000, 1_562_500, 124_990_000)]
    assert rates == ["0 bit/s", "640 kbit/s", "12.5 Mbit/s", "1 Gbit/s"]
