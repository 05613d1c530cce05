"""The command line."""

import argparse
import sys

from libpq import Error

from . import __doc__ as description
from .levels import CONTROLS, MODES
from .load import Load
from .rounds import VARIANTS
from .styles import STYLES
from .tables import FAMILIES


def glossary() -> str:
    sections = {"modes": MODES, "modes that are controls, and must show anomalies": CONTROLS, "styles": STYLES,
                "variants": VARIANTS}
    return "\n\n".join(
        "\n".join([f"{heading}:", *(f"  {name:14}{entry.summary}" for name, entry in entries.items())])
        for heading, entries in sections.items())


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("test/history/run", description=description, epilog=glossary(),
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("seconds", type=float, help="for each seed")
    add("seed", type=int, help="fixes the rounds and their first rows, but not how the clients interleave")
    add("--seeds", type=int, default=1, metavar="N", help="run this many seeds in a row, each in a new database")
    add("--modes", nargs="+", choices=MODES | CONTROLS, default=list(MODES), metavar="MODE")
    add("--tables", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="FAMILY", help=", ".join(FAMILIES))
    add("--styles", nargs="+", choices=STYLES, default=list(STYLES), metavar="STYLE")
    add("--variants", nargs="+", choices=VARIANTS, default=["calm", *VARIANTS], metavar="VARIANT")
    add("--clients", type=int, default=8, metavar="N")
    add("--prepared", type=float, default=0.3, metavar="SHARE", help="of transactions that prepare their statements")
    add("--two-phase", type=float, default=0, metavar="SHARE",
        help="of transactions that end by PREPARE TRANSACTION; needs max_prepared_transactions for every client")
    add("--optimized", type=float, default=0.5, metavar="SHARE",
        help="of transactions that use optimized locking, in every other round")
    add("--show", type=int, default=3, metavar="N", help="how many anomalies to describe for each seed")
    add("--set", default="", metavar="SQL", help="run on each client's connection first")
    add("--expect-anomalies", action="store_true", help="stop at the first wrong result, and fail if there is none")
    options = parser.parse_args()

    options.tables = list(dict.fromkeys(options.tables))
    options.enables_tables, *disagreeing = {(MODES | CONTROLS)[mode].enables_tables for mode in options.modes}
    if disagreeing:
        parser.error("plain goes alone")
    if options.seconds <= 0 or options.seeds < 1 or options.clients < 1:
        parser.error("seconds, --seeds and --clients must be above 0")
    return options


def main() -> int:
    options = parse_arguments()
    status = 0
    for seed in range(options.seed, options.seed + options.seeds):
        load = Load(options, seed)
        load.run()
        print(f"{'ok' if load.has_passed() else 'FAIL'} seed {seed}: {load.summary()}", flush=True)
        status |= not load.has_passed()
    return status


try:
    sys.exit(main())
except Error as error:
    sys.exit(f"history: {error} {error.sql}")
