"""Shows that the comparison can fail, next to each broad kind of difference that it allows."""

import unittest

from compare import account_for
from outputs import permutations, statements

PLAN = "QUERY PLAN; Seq Scan on t"
GUARD = "Triggers firing always:; mssql_locks BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION sys.mssql_locks_guard()"
REFUSAL = 'ERROR:  could not obtain X lock on KEY (1) of index "t_pkey"'

# Whether it is allowed, the test, the statement, and the lines of the two outputs.
CASES = [
    (True, "regress/join", "EXPLAIN TABLE t;", PLAN, "QUERY PLAN; Custom Scan (LockingScan) on t"),
    (False, "regress/join", "EXPLAIN TABLE t;", PLAN, "ERROR:  no plan"),
    (False, "regress/join", "EXPLAIN TABLE t;", PLAN, f"{PLAN}; WARNING:  leak"),
    (False, "regress/join", "SELECT n FROM explained;", "n; 1", "n; 2"),
    (True, "regress/cluster", "SELECT n FROM t;", "n; 1; 2", "n; 2; 1"),
    (False, "regress/cluster", "SELECT n FROM t ORDER BY n;", "n; 1; 2", "n; 2; 1"),
    (False, "regress/cluster", "SELECT n FROM t;", "n; 1; 2", "n; 2; 1; 1"),
    (False, "regress/cluster", "SELECT FROM t;", "--; (1 row)", "--; (2 rows)"),
    (True, "regress/insert", "\\d t", "n|integer", f"n|integer; {GUARD}"),
    (False, "regress/insert", "\\d t", "n|integer", f"n|text; {GUARD}"),
    (True, "isolation/two-ids", "r w c", "step r:; 1; step w:; step c:", f"step r:; 1; step w:; {REFUSAL}; step c:"),
    (False, "isolation/two-ids", "r w c", "step r:; 1; step w:; step c:", f"step r:; 2; step w:; {REFUSAL}; step c:"),
    (False, "isolation/two-ids", "r w c", "step r:; 1", ""),
    (False, "isolation/fk-contention", "w c", "step w:; step c:", f"step w:; {REFUSAL}; step c:"),
]


class Comparing(unittest.TestCase):
    def test_rules(self) -> None:
        for allowed, test, source, plain, enabled in CASES:
            with self.subTest(source=source, enabled=enabled):
                self.assertEqual(bool(account_for(test, source, plain.split("; "), enabled.split("; "))), allowed)

    def test_statements(self) -> None:
        pieces = statements("COPY t FROM stdin;\n1\n\\.\n\n-- all\nSELECT n\nFROM t;\nDROP TABLE t;\n",
                            "COPY t FROM stdin;\n-- all\nSELECT n\nFROM t;\n n\n 1\n\nDROP TABLE t;\n")
        self.assertEqual([(line, piece.source, piece.lines) for line, piece in pieces.items()],
                         [(7, "SELECT n\nFROM t;", [" n", " 1"])])

    def test_permutations(self) -> None:
        pieces = permutations("Parsed\n\nstarting permutation: a b\nstep a:\n\nstarting permutation: b a\nstep b:\n")
        self.assertEqual([(piece.source, piece.lines) for piece in pieces.values()],
                         [("", ["Parsed"]), ("a b", ["step a:"]), ("b a", ["step b:"])])


if __name__ == "__main__":
    unittest.main()
