# Foreign keys between enabled tables take no tuple lock, and hold all the same.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob, $cyd) = $node->sessions(3);

sub given_schema {
    my ($sql, @enabled) = @_;
    $_->rollback for $ann, $bob, $cyd;
    $node->run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; $sql");
    $node->run("SELECT sys.enable_locking('$_')") for @enabled;
}

# Whether the statement leaves PostgreSQL's mark on a row of the parent.
sub marks_parent {
    my ($sql, $parent) = @_;
    $ann->begin->run($sql);
    my $marks = $ann->run('SELECT count(*) FROM ' . ($parent // 'parent') . ' WHERE xmax = xid(pg_current_xact_id())');
    $ann->rollback;
    return $marks;
}

my $parent = 'CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2);';
my $child = 'CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent);';

subtest 'only a check between enabled tables goes without the tuple lock' => sub {
    given_schema("$parent $child CREATE TABLE plain (parent int REFERENCES parent)", qw(parent child));
    my $insert = 'INSERT INTO child SELECT g, 1 FROM generate_series(1, 8) g';
    is marks_parent($insert), 0, 'an enabled child';
    is marks_parent('INSERT INTO plain VALUES (1)'), 1, 'a plain child of the same parent';
    is marks_parent('SELECT 1 FROM ONLY "public"."parent" x WHERE "id" OPERATOR(pg_catalog.=) 1 FOR KEY SHARE OF x'), 1,
      "a user's query";
    for my $table (qw(child parent)) {
        $node->run("SELECT sys.disable_locking('$table')");
        is marks_parent($insert), 1, "a cached check, once $table is disabled";
        $node->run("SELECT sys.enable_locking('$table')");
        is marks_parent($insert), 0, 'and enabled again';
    }

    given_schema(<<~"SQL", qw(parent child));
        $parent CREATE TABLE child (parent int REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES (2);
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql
            AS \$\$ BEGIN PERFORM FROM parent x WHERE id = 1 FOR KEY SHARE OF x; RETURN OLD; END \$\$;
        CREATE TRIGGER look BEFORE DELETE ON child FOR EACH ROW EXECUTE FUNCTION look()
        SQL
    is marks_parent('DELETE FROM parent WHERE id = 2'), 1, "a user's query within a cascade";

    given_schema(<<~'SQL', '"a "" WHERE $1"', 'child');
        CREATE TABLE "a "" WHERE $1" (id int PRIMARY KEY); INSERT INTO "a "" WHERE $1" VALUES (1);
        CREATE TABLE child (parent int REFERENCES "a "" WHERE $1")
        SQL
    is marks_parent('INSERT INTO child VALUES (1)', '"a "" WHERE $1"'), 0, 'a name that looks like SQL';
};

my $split_parent = 'CREATE TABLE parent (id int PRIMARY KEY) PARTITION BY LIST (id);'
  . ' CREATE TABLE parent_1 PARTITION OF parent DEFAULT; INSERT INTO parent VALUES (1), (2);';
my $new_child = 'INSERT INTO child VALUES (1, 1)';
my $keyed = "$parent CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ACTION);";
my $heap = "$parent CREATE TABLE child (id int, parent int REFERENCES parent ACTION);";
my $other_parent = 'INSERT INTO child VALUES (1, 2); INSERT INTO child SELECT g, 2 FROM generate_series(2, 3000) g;';
my %writers = (
    'an insert'         => [ "$keyed CREATE INDEX ON child (parent)", $new_child ],
    'no index'          => [ $keyed, $new_child ],
    'an update'         => [ "$keyed $other_parent", 'UPDATE child SET parent = 1 WHERE id = 1' ],
    'a page lock'       => [ $keyed, 'INSERT INTO child /* WITH (PAGLOCK) */ VALUES (1, 1)' ],
    'a table lock'      => [ $keyed, 'INSERT INTO child /* WITH (TABLOCKX) */ VALUES (1, 1)' ],
    'a bulk load'       => [ $heap,  'COPY child /* WITH (TABLOCK) */ FROM STDIN', "1\t1\n" ],
    'a deferred check'  => [ $keyed =~ s/ACTION/ACTION INITIALLY DEFERRED/r, "$new_child; SET CONSTRAINTS ALL IMMEDIATE" ],
    "a heap's hash index" => [
        "$heap $other_parent CREATE INDEX ON child USING hash (parent); CREATE INDEX ON child (id); ANALYZE child",
        'UPDATE child SET parent = 1 WHERE id = 1'
    ],
    'partitions' => [
        "$split_parent CREATE TABLE child (id int, parent int REFERENCES parent ACTION) PARTITION BY LIST (id);"
          . ' CREATE TABLE child_1 PARTITION OF child DEFAULT',
        'INSERT INTO child_1 VALUES (1, 1)'
    ]);

subtest 'a delete waits for a child that has passed its check' => sub {
    for my $name (sort keys %writers) {
        my ($schema, @write) = @{ $writers{$name} };
        for my $action ('', 'ON DELETE CASCADE', 'ON DELETE SET NULL') {
            my (@got, @expected);
            for my $level ($name eq 'an insert' ? @LEVELS : ('read committed', 'snapshot')) {
                given_schema($schema =~ s/ACTION/$action/r, qw(parent child));
                $ann->begin($level)->run(@write);
                my $waited = $bob->begin($level)->blocks('DELETE FROM parent WHERE id = 1; COMMIT');
                $ann->commit;
                my $outcome = $bob->result || 'deleted';
                $bob->rollback;
                push @got, "$level: $waited $outcome " . $node->run('SELECT count(*) FROM child WHERE parent = 1');
                push @expected, "$level: 1 " . (!$action ? '23503 1' : $level eq 'snapshot' ? '40001 1' : 'deleted 0');
            }
            is_deeply \@got, \@expected, "$name, " . ($action || 'NO ACTION');
        }
    }

    given_schema('CREATE TABLE tree (id int PRIMARY KEY, up int REFERENCES tree); INSERT INTO tree VALUES (1)', 'tree');
    $ann->begin->run('INSERT INTO tree VALUES (2, 1)');
    ok $bob->blocks('UPDATE tree SET id = 3 WHERE id = 1'), 'a self-reference';
    $ann->commit;
    is $bob->result, '23503', 'holds';
};

# The search stops at Ann's row, and Cyd's goes from ahead of it to behind it.
subtest 'a child that moves behind the search is not missed' => sub {
    for my $level ('read committed', 'repeatable read') {
        for my $key ('id', 'parent, id') {
            for my $action ('', 'ON DELETE CASCADE') {
                given_schema(<<~"SQL", qw(parent child));
                    $parent CREATE TABLE child (id int, parent int REFERENCES parent $action, PRIMARY KEY ($key));
                    INSERT INTO child VALUES (20, 2), (30, 1), (40, 1)
                    SQL
                $node->run('INSERT INTO child VALUES (25, 1)') if $action;
                $ann->begin->run('DELETE FROM child WHERE parent = 1 AND id = 30');
                ok $bob->begin($level)->blocks('DELETE FROM parent WHERE id = 1; COMMIT'), 'the search waits';
                $cyd->run('UPDATE child SET id = 10 WHERE parent = 1 AND id = 40');
                $ann->commit;
                my $outcome = $bob->result || 'deleted';
                $bob->rollback;
                is "$outcome " . $node->run('SELECT count(*) FROM child WHERE parent = 1'),
                  $action ? 'deleted 0' : '23503 1', "$level, by ($key) $action";
            }
        }
    }
};

done_testing;
