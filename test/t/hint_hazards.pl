# Where PostgreSQL differs from SQL Server in ways that could lose a hint's protection.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($holder, $other) = $node->sessions(2);
$other->run('SET mssql_locks.lock_timeout = 0');

# Even keys from 2 to 40 on full pages of four rows, and one more page, with room, that has only key 100.
$node->run(<<~'SQL');
    CREATE TABLE wide (k int PRIMARY KEY, v int, filler text);
    ALTER TABLE wide ALTER filler SET STORAGE plain;
    CREATE TABLE heap (LIKE wide INCLUDING STORAGE);
    INSERT INTO wide SELECT n, 0, repeat('x', 1900) FROM generate_series(2, 40, 2) AS n;
    INSERT INTO wide VALUES (100, 0, repeat('x', 1900));
    INSERT INTO heap TABLE wide;
    SELECT sys.enable_locking('wide'), sys.enable_locking('heap');
    SQL
my $PAGE = '(ctid::text::point)[0]';
my $FILLER = "repeat('x', 1900)";
is $node->run("SELECT $PAGE FROM wide WHERE k IN (2, 8, 10, 100) ORDER BY k"), '0; 0; 1; 5', 'the pages are as planned';

sub is_kept_out {
    my ($sql, $name) = @_;
    is $other->begin->error_of($sql), '55P03', $name;
    $other->rollback;
    return;
}

subtest 'a page lock covers its page and no other' => sub {
    $holder->begin->run('SELECT FROM wide /* WITH (PAGLOCK, XLOCK) */ WHERE k = 2');
    is_kept_out 'SELECT FROM wide WHERE k = 8', 'a neighbour cannot be read';
    is_kept_out 'DELETE FROM wide WHERE k = 8', 'or deleted';
    is $other->outcome('SELECT v FROM wide WHERE k = 10'), 0, 'the next page is free';
    $holder->rollback;
};

subtest 'a page guards no gap' => sub {
    for my $mode ('', ', UPDLOCK', ', XLOCK') {
        $holder->begin->run("SELECT FROM wide /* WITH (PAGLOCK, HOLDLOCK$mode) */ WHERE k BETWEEN 2 AND 6 OR k = 21");
        is_kept_out "INSERT INTO wide VALUES ($_, 0, $FILLER)", "PAGLOCK, HOLDLOCK$mode keeps out key $_" for 3, 21;
        is_kept_out 'UPDATE wide SET k = 5 WHERE k = 100', 'and a key that is moved into the range';
        $holder->rollback;
    }
    $holder->begin->run('SELECT FROM heap /* WITH (PAGLOCK, HOLDLOCK) */ WHERE k = 3');
    is_kept_out "INSERT INTO heap VALUES (3, 0, $FILLER), (3, 0, $FILLER)", 'a heap has no room for a phantom either';
    $holder->rollback;
};

for my $table (qw(wide heap)) {
    subtest "a changed row of $table stays guarded wherever it lands" => sub {
        isnt $holder->begin->run("UPDATE $table /* WITH (PAGLOCK) */ SET v = 1 WHERE k = 2 RETURNING $PAGE"), 0,
          'the new version is on another page';
        is_kept_out $_, $_ for "SELECT FROM $table WHERE k = 2", "UPDATE $table SET v = 2 WHERE k = 2";
        my $reader = $node->session->begin('repeatable read');
        ok $reader->blocks("SELECT v FROM $table /* WITH (PAGLOCK) */ WHERE k = 2"), 'a reader of pages waits';
        $holder->commit;
        is $reader->result, 1, 'gets the new version';
        is_kept_out "DELETE FROM $table WHERE k = 2", 'and holds the page that it is on';
        $reader->rollback;
    };
}

subtest 'the key of a row that is written under a page lock' => sub {
    $holder->begin->run("INSERT INTO wide /* WITH (PAGLOCK) */ VALUES (7, 0, $FILLER)");
    $holder->run('DELETE FROM wide /* WITH (PAGLOCK) */ WHERE k = 20');
    is_kept_out "SELECT FROM wide WHERE k = $_", "key $_ cannot be read" for 7, 20;
    my @inserters = map { $_->begin } $node->sessions(2);
    ok $inserters[0]->blocks('INSERT INTO wide VALUES (7)'), 'a duplicate of the new key waits';
    ok $inserters[1]->blocks('INSERT INTO wide VALUES (20)'), 'and one of the deleted key';
    $holder->rollback;
    is join(',', map { $_->result } @inserters), ',23505', 'for the outcome';
    $_->rollback for @inserters;

    $holder->begin('serializable')->run('SELECT FROM wide WHERE k = 31');
    is_kept_out "INSERT INTO wide /* WITH (PAGLOCK) */ VALUES (31, 0, $FILLER)", 'must pass the gap test too';
    $holder->rollback;
};

subtest 'VACUUM makes room on a locked page' => sub {
    $node->run('DELETE FROM wide WHERE k = 12');
    $node->run('VACUUM wide');
    $holder->begin->run('SELECT FROM wide /* WITH (PAGLOCK, REPEATABLEREAD) */ WHERE k = 10');
    $other->begin->outcome("INSERT INTO wide SELECT n, 0, $FILLER FROM generate_series(101, 140) AS n RETURNING $PAGE");
    ok $other->error ? $other->error->{sqlstate} eq '55P03' : !grep({ $_->[0] == 1 } $other->rows),
      'no row gets onto it';
    $_->rollback for $holder, $other;
};

subtest 'hints in function bodies survive dump and restore' => sub {
    $node->run(<<~'SQL');
        CREATE FUNCTION by_sql() RETURNS int LANGUAGE sql AS 'SELECT v FROM wide /* WITH (UPDLOCK) */ WHERE k = 4';
        CREATE FUNCTION by_plpgsql() RETURNS int LANGUAGE plpgsql
            AS 'BEGIN RETURN v FROM wide /* WITH (XLOCK) */ WHERE k = 6; END';
        SET check_function_bodies = off;
        CREATE FUNCTION ends_in_hint() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM FROM wide /* WITH (TABLOCKX) */; RETURN NEW; END';
        CREATE TRIGGER ends_in_hint BEFORE DELETE ON heap EXECUTE FUNCTION ends_in_hint();
        SQL
    $node->run('CREATE DATABASE restored');
    my $dump = $node->basedir . '/dump';
    $node->command_ok([ 'pg_dump', '--format=custom', "--file=$dump", 'postgres' ], 'pg_dump');
    $node->command_ok([ 'pg_restore', '--exit-on-error', '--dbname=restored', $dump ], 'pg_restore');
    my $restored = $node->session(database => 'restored');
    $restored->begin->run('SELECT by_sql(), by_plpgsql()');
    is $restored->locks('wide'), 'OBJECT IX; KEY U; KEY X', 'they take their locks';
    $restored->run('DELETE FROM heap WHERE false');
    like $restored->locks('wide'), qr/^OBJECT X/, 'also one that PL/pgSQL drops';
};

subtest 'a database without the extension' => sub {
    $node->run('CREATE DATABASE bystander');
    my $bystander = $node->session(database => 'bystander');
    is $bystander->error_of('TABLE pg_am /* WITH (NOLOCK, UPDLOK) */'), 'no error', 'keeps its comments as comments';
};

done_testing;
