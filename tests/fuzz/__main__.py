"""`python -m tests.fuzz TARGET SECONDS`: fuzz one parser with atheris.

It goes on after a fault, and prints the first input for each place that raised. Put those into `test_found`.
"""

import os
import sys
import tempfile
import time
import traceback
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["cellcache", "cellcache_services"]):
    from tests.fuzz import targets


def main(name, seconds):
    places, runs, until = set(), 0, time.monotonic() + seconds

    def feed(data):
        nonlocal runs
        runs += 1
        try:
            target(data)
        except Exception as fault:
            cause = fault.__cause__ or fault
            frames = [
                each for each in traceback.extract_tb(cause.__traceback__) if "cellcache" in each.filename
            ]
            place = (
                type(cause).__name__,
                *(f"{Path(each.filename).name}:{each.lineno}" for each in frames[-2:]),
            )
            if place not in places:
                places.add(place)
                print(f"FOUND {' '.join(place)}: {str(cause)[:100]}\n    {data!r}", flush=True)
        if time.monotonic() > until:
            print(f"{name}: {runs} inputs, {len(places)} faults", flush=True)
            corpus.cleanup()
            os._exit(bool(places))  # libFuzzer never returns

    corpus = tempfile.TemporaryDirectory()
    for number, seed in enumerate(targets.SEEDS[name]):
        Path(corpus.name, str(number)).write_bytes(seed)
    with targets.target(name) as target:
        atheris.Setup([name, corpus.name, "-max_len=1500", "-timeout=60", "-verbosity=0"], feed)
        atheris.Fuzz()


main(sys.argv[1], float(sys.argv[2]))
