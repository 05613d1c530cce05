"""The command line."""

import argparse
import sys
from pathlib import Path

import libpq

from . import __doc__ as description
from .case_files import all_files, read_cases
from .observer import DATABASE, Mismatch
from .replay import failure_of


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "test/conformance/run", description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="files of cases (default: all)")
    parser.add_argument("-k", default="", metavar="TEXT", help="only cases whose name contains TEXT")
    parser.add_argument("--stock", action="store_true", help="plain PostgreSQL: skip the enable and locks steps")
    return parser.parse_args()


def create_database(is_stock: bool) -> None:
    libpq.replace_database(DATABASE)
    if not is_stock:
        connection = libpq.Connection(DATABASE)
        connection.run("CREATE EXTENSION mssql_locks")
        connection.close()


def main() -> int:
    options = parse_arguments()
    create_database(options.stock)
    passed = failed = 0
    for path in options.files or all_files():
        for case in read_cases(path):
            if options.k not in case.name:
                continue
            if failure := failure_of(case, options.stock):
                print(f"FAIL {path.name}: {case.name}\n{failure}", flush=True)
                failed += 1
            else:
                print(f"ok {path.name}: {case.name}", flush=True)
                passed += 1
    print(f"{passed} passed, {failed} failed")
    return 0 if passed and not failed else 1


try:
    sys.exit(main())
except (libpq.Error, Mismatch, OSError) as trouble:
    sys.exit(f"conformance: {trouble}")
