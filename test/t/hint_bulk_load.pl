# BU locks: COPY with TABLOCK, or into a table with table_lock_on_bulk_load.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($first, $second, $other) = $node->sessions(3);
$node->run(<<~'SQL');
    CREATE TABLE heap (n int);
    CREATE TABLE keyed (n int PRIMARY KEY);
    CREATE TABLE indexed (n int);
    CREATE INDEX ON indexed USING hash (n);
    CREATE TABLE parted (n int) PARTITION BY LIST (n);
    CREATE TABLE part PARTITION OF parted DEFAULT;
    CREATE TABLE part_indexed (n int) PARTITION BY LIST (n);
    CREATE TABLE keyed_part PARTITION OF part_indexed (PRIMARY KEY (n)) DEFAULT;
    SQL
my %LOCK_OF = (heap => 'BU', parted => 'BU', keyed => 'X', indexed => 'X', part_indexed => 'X');

sub locks_after {
    my ($sql, $table) = @_;
    my $locks = $first->begin->run($sql, "1\n2\n") . $first->locks($table, pages => 1);
    $first->rollback;
    return $locks;
}

for my $with_option (qw(false true)) {
    $node->run("SELECT sys.enable_locking('$_', table_lock_on_bulk_load => $with_option)") for keys %LOCK_OF;
    my $hint = $with_option eq 'true' ? '' : '/* WITH (TABLOCK) */';
    my $load = "COPY heap $hint (n) FROM STDIN";

    subtest $hint || 'table_lock_on_bulk_load' => sub {
        is locks_after("COPY $_ $hint FROM STDIN", $_), "OBJECT $LOCK_OF{$_}", $_ for sort keys %LOCK_OF;
        is locks_after('COPY heap /* WITH (TABLOCKX) */ FROM STDIN', 'heap'), 'OBJECT X', 'TABLOCKX is not shared';
        is locks_after('INSERT INTO heap VALUES (1)', 'heap'), 'OBJECT IX; PAGE IX; RID X', 'INSERT is no bulk load';

        $first->begin->run($load, "1\n2\n");
        ok !$second->begin->blocks($load, "3\n"), 'loads run side by side';
        is $other->outcome($_), '55P03', "and keep out $_"
          for 'TABLE heap /* WITH (NOWAIT) */', 'INSERT INTO heap /* WITH (NOWAIT) */ VALUES (4)';
        ok $other->blocks('SELECT sum(n) FROM heap'), 'a reader waits';
        $first->rollback;
        ok $other->still_blocked, 'for the last load';
        $second->commit;
        is $other->result, 3, 'and sees what was committed';

        $other->begin->run('DELETE FROM heap');
        ok $first->blocks($load, ''), 'a load waits for a writer';
        $other->commit;
        is $first->result . $first->tag, 'COPY 0', 'even an empty one';
    };
}

$node->run("SELECT sys.enable_locking('heap')");
is locks_after('COPY heap FROM STDIN', 'heap'), 'OBJECT IX; PAGE IX; RID X x2', 'without either, COPY locks rows';
is locks_after('COPY heap /* WITH (PAGLOCK) */ FROM STDIN', 'heap'), 'OBJECT IX; PAGE X', 'or pages';
is locks_after('COPY heap /* WITH (TABLOCK, HOLDLOCK) */ TO STDOUT', 'heap'), 'OBJECT S', 'COPY TO is a read';

done_testing;
