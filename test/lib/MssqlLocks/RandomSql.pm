# Generates statements for tables that have the columns (id int, a int, b text, c numeric, u bigint, big text).
# No result depends on the order in which rows are read. The caller seeds rand().
package MssqlLocks::RandomSql;

use strict;
use warnings;

use Exporter qw(import);

our @EXPORT = qw(pick random_query random_write);

sub pick { return $_[ int rand @_ ] }

# Fresh keys, so that no change collides with another in one order of rows and not in the other.
my $next_block = 0;
sub fresh_offset { return ++$next_block * 10_000 }

my %VALUES = (
    id => sub { pick(int(rand 330) - 10, int(rand 330), int(rand 40) . '::bigint', int(rand 300) . pick('.0', '.0', '.5')) },
    a  => sub { pick(int(rand 14) - 1,   int(rand 14) . '::smallint', '(SELECT ' . int(rand 12) . ')') },
    b  => sub { "'" . pick('a' .. 'f', 'A') . pick('', 0 .. 5, 'h', 'a') . "'" },
    c  => sub { pick(int(rand 20), int(rand 20) . '.0', int(rand 20) . '.50') },
    u  => sub { int(rand 700) },
);

sub value_of { return rand() < 0.03 ? 'NULL' : $VALUES{ $_[0] }->() }

sub comparison {
    my ($t) = @_;
    my $name = pick(qw(id id a a b c u));
    my ($column, @values) = ("$t.$name", map { value_of($name) } 1 .. 3);
    my $order = pick(qw(< <= > >=));
    return pick(
        "$column = $values[0]",
        "$column = $values[0]",
        "$column $order $values[0]",
        "$values[0] $order $column",
        "$column BETWEEN $values[0] AND $values[1]",
        "$column $order $values[0] AND $column " . pick(qw(< <= > >=)) . " $values[1]",
        "$column IN (" . join(', ', @values, $values[0]) . ')',
        "($column = $values[0] OR $values[1] = $column)",
        "$column IS NULL",
        "$column IS NOT NULL",
        "$t.a $order ANY (ARRAY[" . join(', ', map { int rand 12 } 1 .. 2) . '])',
        "$t.b LIKE '" . pick('a' .. 'f') . pick('%', '_', '1%') . "'",
        "lower($t.b) " . pick('=', $order) . ' ' . value_of('b'),
        "$t.a + $t.id $order " . int(rand 300),
        "($t.a, $t.b) $order (" . value_of('a') . ', ' . value_of('b') . ')',
        "($t.a, $t.id) $order (" . value_of('a') . ', ' . int(rand 300) . ')',
        "($t.a, $t.b) IN (" . join(', ', map { '(' . value_of('a') . ', ' . value_of('b') . ')' } 1 .. 2) . ')',
        "$t.a > 5 AND $t.c $order " . value_of('c'),
        "$t.id % 7 = " . int(rand 7),
        "($t.id, $t.a) IN (" . join(', ', map { "($_, " . $_ * 5 % 13 . ')' } map { int rand 300 } 1 .. 12) . ')',
        "$t.id " . pick('=', $order) . ' (SELECT ' . value_of('id') . '::numeric)',
        "$t.id = ANY (ARRAY[" . join(', ', map { value_of('id') } 1 .. 3) . ']::numeric[])',
        "$t.b::char(3) = " . pick(value_of('b'), '(SELECT ' . value_of('b') . ')', "'a1 '") . '::text',
        "$t.b LIKE " . sprintf(pick("'%s%%'", "(SELECT '%s') || '%%'"), pick('a' .. 'f', 'ch', 'aa', '', '_h')),
        "ARRAY[$t.a, $t.id % 20] " . pick('@>', '&&') . ' ARRAY[' . join(', ', map { int rand 20 } 0 .. rand 2) . ']',
        "point($t.id, $t.a) <@ box(" . join(', ', map { 'point(' . int(rand 300) . ', ' . int(rand 13) . ')' } 1, 2) . ')',
    );
}

# A table that is not enabled ignores these, and one that cannot follow them only warns.
sub index_hint {
    my ($table) = @_;
    my $index = $table . pick(qw(_pkey _a_idx _b_idx _a_b_idx _a_id_idx _c_idx _array_idx _point_idx));
    my $hint = pick('FORCESEEK', 'FORCESCAN', 'INDEX(0)', 'INDEX(1)', "INDEX($index)", "INDEX($index, 1)",
        "INDEX($index), FORCESCAN", "FORCESEEK($index(a))");
    return rand() < 0.2 ? "/* WITH ($hint) */" : '';
}

sub with_index_hints { return $_[0] =~ s/\b((?:FROM|JOIN|UPDATE) (\w+) [st])\b/"$1 " . index_hint($2)/ger }

sub condition {
    my ($t) = @_;
    return 'true' if rand() < 0.08;
    return join pick(' AND ', ' OR '),
      map { rand() < 0.15 ? '(' . condition($t) . ')' : comparison($t) } 0 .. int rand 2.4;
}

sub columns_of { return "$_[0].id, $_[0].a, $_[0].b, $_[0].c, $_[0].u, md5($_[0].big)" }

# As one sorted row.
sub summary { return "SELECT count(*), md5(string_agg(r::text, ',' ORDER BY r::text)) FROM ($_[0]) r" }

sub random_query {
    my (@tables) = @_;
    my ($s, $t) = (pick(@tables), pick(@tables));
    my ($where, $key) = (condition('s'), pick(qw(id id a u)));
    my $order = pick('s.id', 's.id DESC', 's.a', 's.a DESC', 's.a DESC NULLS LAST, s.b', 's.a NULLS FIRST, s.b DESC',
        's.u', 's.u DESC', 's.a, s.id', 'lower(s.b)');
    my $sorted = $order =~ s/ DESC| NULLS \w+//gr;
    my $ends = pick(qw(id a u b));
    my $distance = 'point(s.id, s.a) <-> point(' . int(rand 300) . ', 5)';
    return with_index_hints pick(
        summary('SELECT ' . columns_of('s') . " FROM $s s WHERE $where"),
        summary('SELECT ' . columns_of('s') . " FROM $s s WHERE $where"),
        summary("SELECT s.id FROM $s s WHERE $where FOR " . pick('UPDATE', 'SHARE', 'KEY SHARE')),
        "SELECT $sorted FROM $s s WHERE $where ORDER BY $order LIMIT " . pick(1, 5, 400),
        "SELECT $sorted FROM $s s WHERE $where ORDER BY $order LIMIT " . pick(1, 5, 400),
        "SELECT min(s.$ends), max(s.$ends) FROM $s s WHERE $where",
        summary("SELECT s.id, t.id, t.b FROM $s s " . pick('', 'LEFT') . " JOIN $t t ON t.$key = s.$key"
              . " AND t.id < 400 WHERE s.id < 60 AND ($where)"),
        summary("SELECT s.id FROM $s s WHERE s.id < 400 AND ($where) AND " . pick('', 'NOT')
              . " EXISTS (SELECT FROM $t t WHERE t.$key = s.$key + 1 AND (" . condition('t') . '))'),
        summary("SELECT s.id, (SELECT max(t.id) FROM $t t WHERE t.id < s.id) FROM $s s WHERE s.id < 90 AND ($where)"),
        summary("WITH w AS MATERIALIZED (SELECT s.a, count(*) FROM $s s WHERE $where GROUP BY 1) SELECT w.*, t.id"
              . " FROM w, LATERAL (SELECT id FROM $t WHERE a = w.a ORDER BY id DESC LIMIT 2) t"),
        summary('SELECT ' . pick('s.a', 's.id, s.a', 's.a, s.c', 's.u, s.c', 's.a, s.b', '1') . " FROM $s s WHERE $where"),
        "SELECT $distance FROM $s s WHERE $where ORDER BY 1 LIMIT " . pick(1, 7, 400),
        summary("SELECT s.id, t.id FROM $s s JOIN $t t ON "
              . pick('t.id = s.id + 1 OR t.u = s.u', 't.id = s.c', "t.b LIKE s.b || '%' AND t.id < 400", 't.b::char(3) = s.b')
              . " WHERE s.id < 20 AND ($where)"),
        summary("SELECT s.id FROM $s s WHERE s.id < 40 AND (s.a = 1 OR EXISTS (SELECT FROM $t t WHERE t.$key = s.$key"
              . ' AND (' . condition('t') . ')))'),
        summary("SELECT s.id FROM $s s WHERE (tableoid, ctid) IN (SELECT tableoid, ctid FROM $s s WHERE $where)"),
    );
}

sub new_rows {
    my ($first) = @_;
    return "SELECT $first + g AS id, nullif(g * 7 % 13, 0) AS a, chr(97 + g % 6) || g % 5 AS b, g % 40 / 2.0 AS c,"
      . " NULL::bigint AS u, 'new' AS big FROM generate_series(1, " . (1 + int rand 8) . ') g';
}

# `keyed` lists the tables whose id alone is unique.
sub random_write {
    my ($tables, $keyed) = @_;
    my ($s, $t, $k) = (pick(@$tables), pick(@$tables), pick(@$keyed));
    my $where = 's.id < 400 AND (' . condition('s') . ')';
    my $few = "$where AND s.id % 9 = " . int rand 9;
    my $change = pick('a = (s.a + 1) % 13', 'a = NULL', 'b = ' . value_of('b'), 'b = upper(s.b)', 'c = s.c + 0.00',
        'c = ' . value_of('c'), "big = s.big || 'x'", 'u = NULL', 'a = s.a');
    my $returning = sub { 'WITH w AS (' . $_[0] . ' RETURNING ' . columns_of('s') . ') ' . summary('TABLE w') };
    my $columns = '(id, a, b, c, u, big)';
    return with_index_hints pick(
        $returning->("UPDATE $s s SET $change WHERE $where"),
        $returning->("UPDATE $s s SET $change WHERE $where"),
        $returning->("UPDATE $s s SET id = s.id + " . fresh_offset() . " WHERE $few"),
        $returning->("UPDATE $s s SET $change FROM $t t WHERE t.a = s.a AND t.id < 9 AND $where"),
        $returning->("DELETE FROM $s s WHERE $few"),
        $returning->("INSERT INTO $s AS s $columns " . new_rows(pick(fresh_offset(), int rand 320))),
        $returning->("INSERT INTO $s AS s $columns SELECT id + " . fresh_offset() . ", a, b, c, NULL, big"
              . " FROM $s s WHERE $few"),
        $returning->("INSERT INTO $k AS s $columns " . new_rows(int rand 320) . ' ON CONFLICT (id) DO '
              . pick('NOTHING', "UPDATE SET $change")),
        "MERGE INTO $s s USING (" . new_rows(int rand 320) . ') n ON s.id = n.id WHEN MATCHED AND s.a = 3 THEN DELETE'
          . " WHEN MATCHED THEN UPDATE SET $change WHEN NOT MATCHED THEN INSERT $columns"
          . ' VALUES (n.id, n.a, n.b, n.c, n.u, n.big)',
    );
}

1;
