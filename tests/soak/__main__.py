"""Looks for faults in the write path: random tables, rules and racing writers, against plain SQL.

The first finding of each kind is cut down, printed, and saved for --replay. To run its whole trial
again, give its seed with the same options and --transactions 1.
"""

import argparse
import os
import re
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.forms import FORMS
from tests.soak.campaign import FEATURES, Options, Results, run
from tests.soak.product import Product
from tests.soak.script import Script
from tests.soak.shrinker import replay


def parse_arguments():
    listed = "\n".join(f"  {name:12}{what}" for name, what in FEATURES.items())
    parser = argparse.ArgumentParser(
        prog="python -m tests.soak",
        description=__doc__,
        epilog=f"features:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--transactions", type=int, default=100_000, help="in all, rounded up to whole trials")
    add("--seed", type=int, default=1, help="of the first trial; the others count up from it")
    add("--jobs", type=int, default=1, help="processes, each with servers of its own")
    add("--length", type=int, default=Options.length, help="transactions in one trial")
    add("--forms", nargs="+", choices=FORMS, default=Options.forms)
    add("--without", nargs="+", choices=FEATURES, metavar="FEATURE", default=[])
    add("--checkout", type=Path, help="test the srml_pg in this directory, such as a release's")
    add("--shrink", type=float, default=Options.shrink, help="seconds to cut down a finding")
    add("--stop-at", metavar="KIND", help="report only this, such as 'broken data', and then stop")
    add("--save", type=Path, default=Path("build/soak"), help="the directory for scripts")
    add("--replay", type=Path, metavar="FILE", help="run a saved script")
    return parser.parse_args()


def announce(directory, report):
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / f"{report.seed}-{re.sub('[^0-9A-Za-z]+', '-', report.finding.kind)}.json"
    path.write_text(report.script.to_json())
    print(f"{report}\n-- Found after {report.seconds:.0f} s. Use --replay {path}\n", flush=True)


def stop_on_sigterm():
    """Unwinds as on Ctrl-C, so that a run that is cut short stops its servers."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def main():
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]
    given = parse_arguments()
    stop_on_sigterm()
    checkout = given.checkout and given.checkout.resolve()
    if given.replay:
        script = Script.from_json(given.replay.read_text())
        with Product(checkout) as product:
            findings = replay(product, script)
        print(script, *(f"-- {f.kind}: {f.detail}" for f in findings), sep="\n")
        return 1 if findings else 0

    features = frozenset(FEATURES) - {*given.without}
    options = Options(
        given.length, tuple(given.forms), features, checkout, given.shrink, given.stop_at
    )
    job = partial(
        run,
        transactions=given.transactions / given.jobs,
        options=options,
        announce=partial(announce, given.save),
    )
    # A trial can end at its first transaction, or before it.
    last = given.seed + given.transactions
    seeds = [range(given.seed + n, last, given.jobs) for n in range(given.jobs)]
    results, started = Results(), time.monotonic()
    with ProcessPoolExecutor(given.jobs, initializer=stop_on_sigterm) as pool:
        for each in pool.map(job, seeds):
            results.add(each)
    print(f"In {time.monotonic() - started:.0f} s:")
    for name, count in results.counts.most_common():
        print(f"{count:10,} {name}")
    for kind, found in results.seeds.items():
        print(f"Found {len(found):,} times: {kind}. Seeds: {sorted(set(found))[:20]}")
    return 1 if results.faults else 0


if __name__ == "__main__":
    sys.exit(main())
