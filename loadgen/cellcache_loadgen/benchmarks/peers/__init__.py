"""The programs that benchmarks measure against and with, run on loopback from a scratch folder."""
