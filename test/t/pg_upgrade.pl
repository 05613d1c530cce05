# pg_upgrade keeps tables enabled. Both clusters are of one version, which takes the same path as a real upgrade.
use strict;
use warnings;

use Cwd qw(getcwd);
use List::Util qw(first);
use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

my ($old, $new) = (start_server(), start_server(-extension => 0));
$old->run(<<~'SQL');
    CREATE TABLE t (id int PRIMARY KEY);
    CREATE TABLE plain (id int);
    CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE part PARTITION OF split DEFAULT;
    SELECT sys.enable_locking('t', 'DISABLE', true), sys.enable_locking('split', 'AUTO');
    SELECT sys.set_index_options('split_pkey', clustered => false, allow_page_locks => false);
    CREATE VIEW dirty AS TABLE split /* WITH (NOLOCK) */;
    ALTER DATABASE postgres SET mssql_locks.lock_new_tables = on;
    SQL
$_->stop for $old, $new;

my ($programs, $home) = (first(sub { -x "$_/pg_upgrade" }, split /:/, $ENV{PATH}), getcwd);
chdir PostgreSQL::Test::Utils::tempdir() or die "cannot change directory: $!";
command_ok(
    [
        'pg_upgrade', '--no-sync', "--old-bindir=$programs", '--socketdir=' . $new->host,
        '--old-datadir=' . $old->data_dir, '--old-port=' . $old->port,
        '--new-datadir=' . $new->data_dir, '--new-port=' . $new->port
    ],
    'the cluster is upgraded');
chdir $home or die "cannot change directory: $!";

$new->start;
is $new->run('SELECT table_name, lock_escalation, table_lock_on_bulk_load FROM sys.locking_tables ORDER BY 1'),
  't|DISABLE|t; split|AUTO|f', 'the same tables are enabled, with their options';
is $new->run("SELECT index_id, allow_page_locks FROM sys.indexes WHERE name = 'split_pkey'"), '2|f',
  'and those of their indexes';
my ($writer, $reader) = $new->sessions(2);
$writer->begin->run('INSERT INTO split VALUES (1)');
is $reader->run('TABLE dirty'), 1, 'a view has kept its hint';
ok $reader->blocks('TABLE part'), 'the tables take locks';

done_testing;
