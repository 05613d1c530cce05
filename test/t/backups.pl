# pg_dump under write load, and the ways to restore it.
use strict;
use warnings;

use IPC::Run;
use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_server();
my $directory = PostgreSQL::Test::Utils::tempdir();

# `nest` has no index, because PostgreSQL's own parallel restore can deadlock on those of sub-partitions.
$node->run(<<~'SQL');
    CREATE TABLE account (id int PRIMARY KEY, balance int);
    CREATE TABLE "Odd ""heap""" (id int REFERENCES account, balance int);
    CREATE TABLE split (id int PRIMARY KEY REFERENCES account, balance int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF split FOR VALUES FROM (0) TO (50);
    CREATE TABLE middle PARTITION OF split FOR VALUES FROM (50) TO (70);
    CREATE TABLE nest (id int) PARTITION BY LIST (id);
    CREATE TABLE nest_branch PARTITION OF nest DEFAULT PARTITION BY LIST (id);
    CREATE TABLE nest_leaf PARTITION OF nest_branch DEFAULT;
    CREATE TABLE plain (id int PRIMARY KEY, resource sys.lock_resource);
    CREATE INDEX ON split (balance);
    SELECT sys.enable_locking('account'), sys.enable_locking('"Odd ""heap"""', 'DISABLE', true),
           sys.enable_locking('split', 'AUTO'), sys.enable_locking('nest');
    SELECT sys.set_index_options('split_balance_idx', clustered => true),
           sys.set_index_options('account_pkey', allow_page_locks => false);
    CREATE TABLE high PARTITION OF split FOR VALUES FROM (70) TO (200);
    INSERT INTO account SELECT g, 100 FROM generate_series(1, 100) g;
    INSERT INTO "Odd ""heap""" TABLE account;
    INSERT INTO split TABLE account;
    INSERT INTO plain VALUES (1, sys.object_resource('account'));
    CREATE MATERIALIZED VIEW census AS SELECT count(*) FROM split;
    SQL

my $total = <<~'SQL';
    SELECT count(*), sum(balance), (TABLE census), (SELECT resource::text FROM plain)
    FROM (TABLE account UNION ALL TABLE "Odd ""heap""" UNION ALL TABLE split) AS everything
    SQL
my $guards = <<~'SQL';
    SELECT tgrelid::regclass::text, tgenabled, o.* FROM pg_trigger, sys.mssql_locks_options(tgrelid) o
    WHERE NOT tgisinternal ORDER BY 1
    SQL
my $indexes = <<~'SQL';
    SELECT table_oid::text, o.index_oid::regclass::text, o.is_clustered, o.allow_page_locks
    FROM sys.partitions, sys.mssql_locks_index_options(table_oid) o WHERE index_id = 1 AND object_id > 16383 ORDER BY 1, 2
    SQL
my ($original_total, $original_guards, $original_indexes) = map { $node->run($_) } $total, $guards, $indexes;

sub run_quietly {
    my (@command) = @_;
    my ($output, $errors) = ('', '');
    IPC::Run::run(\@command, \undef, \$output, \$errors) && $errors eq '' or die "@command: $errors";
}

my %dumps = (
    plain     => ['--format=plain'],
    inserts   => ['--inserts'],
    custom    => [ '--format=custom',    '--serializable-deferrable' ],
    directory => [ '--format=directory', '--jobs=3' ]);
sub dump_as { run_quietly('pg_dump', '--no-sync', @{ $dumps{ $_[0] } }, "--file=$directory/$_[0]", $node->connstr('postgres')) }

# One writer holds a row of each table throughout, so a dump that took shared locks would never end. The others stop
# when they see the row in `plain`.
my $idler = $node->session->begin;
$idler->run("UPDATE $_ SET balance = 0 WHERE id = 100") for 'account', 'split';
my @writers = map { $node->session->start(<<~"SQL") } 1 .. 2;
    DO \$\$ DECLARE payer int; BEGIN
        WHILE NOT EXISTS (SELECT FROM plain WHERE id = 2) LOOP
            payer := $_ + 2 * floor(random() * 40);
            UPDATE account SET balance = balance - 2 WHERE id = payer;
            UPDATE split SET balance = balance + 1 WHERE id = payer;
            UPDATE "Odd ""heap""" SET balance = balance + 1 WHERE id = payer;
            COMMIT;
            PERFORM pg_sleep(0.001);
        END LOOP;
    END \$\$
    SQL
$node->await('SELECT sum(balance) < 9900 FROM account /* WITH (READPAST) */');
dump_as($_) for sort keys %dumps;
$node->run('INSERT INTO plain VALUES (2)');
is $_->result, '', 'a writer has worked throughout the dumps' for @writers;
$idler->rollback;

my $copy = $node->connstr('copy');
my @psql = ('psql', '-X', '--quiet', '--set=ON_ERROR_STOP=1', "--dbname=$copy");
my @pg_restore = ('pg_restore', '--exit-on-error', "--dbname=$copy");

sub check_restore {
    my ($name, $setting, $expected_guards, @commands) = @_;
    $node->run($_) for 'DROP DATABASE IF EXISTS copy WITH (FORCE)', 'CREATE DATABASE copy',
      "ALTER DATABASE copy SET mssql_locks.lock_new_tables = $setting";
    run_quietly(@$_) for @commands;
    subtest $name => sub {
        my ($writer, $reader) = $node->sessions(2, database => 'copy');
        is $reader->run($total),  $original_total,  'the copy is consistent';
        is $reader->run($guards), $expected_guards, 'its tables are enabled, with their options';
        is $reader->run($indexes), $original_indexes, 'and those of their indexes';
        $writer->begin->run('UPDATE split SET balance = 0 WHERE id = 77');
        ok $reader->blocks('TABLE high'), 'and take locks';
    };
}

my %restores = (
    'plain text'         => [ [ @psql, "--file=$directory/plain" ] ],
    'INSERT statements'  => [ [ @psql, '--single-transaction', "--file=$directory/inserts" ] ],
    'the custom format'  => [ [ @pg_restore, "$directory/custom" ] ],
    'parallel jobs'      => [ [ @pg_restore, '--jobs=4', "$directory/directory" ] ],
    'data with triggers disabled' => [
        map { [ @pg_restore, @$_, "$directory/custom" ] } ['--schema-only'],
        [ '--data-only', '--disable-triggers', '--jobs=4' ]
    ]);
push @{ $restores{'data with triggers disabled'} }, [ @psql, '--command=REFRESH MATERIALIZED VIEW census' ];

my $with_plain = $original_guards =~ s/(?=split\|)/plain|A|TABLE|f; /r;
for my $name (map { (sort keys %restores) } 1 .. run_length(1, 10)) {
    check_restore($name, 'off', $original_guards, @{ $restores{$name} });
    check_restore("$name, where new tables are enabled", 'on', $with_plain, @{ $restores{$name} });
}
{
    local $ENV{PGOPTIONS} = '-c mssql_locks.lock_new_tables=off';
    check_restore('overriding that setting', 'on', $original_guards, @{ $restores{'parallel jobs'} });
}

# The order in which parallel jobs can meet, made certain.
for my $command ('TRUNCATE middle', 'ALTER TABLE middle ALTER balance SET DEFAULT 0') {
    my ($loader, $builder) = $node->sessions(2, database => 'copy');
    $loader->begin->run($command);
    ok $builder->begin->blocks('ALTER TABLE ONLY split ALTER balance SET DEFAULT 1'), "a root's change waits for $command";
    is $loader->error_of('SELECT FROM split; ROLLBACK'), 'no error',
      'whose transaction can still read the root';
    is $builder->result, '', 'and neither is a victim';
    $builder->rollback;
}

my ($indexer, $enabler) = $node->sessions(2, database => 'copy');
$indexer->begin->run('LOCK middle IN SHARE MODE');
ok $enabler->blocks('CREATE TRIGGER mssql_locks BEFORE INSERT ON split FOR EACH ROW EXECUTE FUNCTION sys.mssql_locks_guard()'),
  "a dump's trigger waits for a job on a partition";
is $indexer->error_of('LOCK ONLY split NOWAIT; ROLLBACK'), 'no error', 'and leaves it the root meanwhile';
is $enabler->result, '', 'then it is created';

done_testing;
