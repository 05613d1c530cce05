# From a KEY or RID description back to the row.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
$node->run(<<~'SQL');
    CREATE TABLE stock (id int PRIMARY KEY, gone int, name text);
    ALTER TABLE stock DROP gone;
    CREATE INDEX stock_name ON stock (lower(name));
    INSERT INTO stock VALUES (1, 'Fig'), (2, 'fig'), (3, NULL);
    CREATE TABLE pile (id int);
    INSERT INTO pile VALUES (7), (8);
    CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE part PARTITION OF parts DEFAULT;
    INSERT INTO parts VALUES (1);
    CREATE ROLE ann LOGIN;
    SQL
my ($holder, $ann) = ($node->session, $node->session(user => 'ann'));
my ($stock, $pile, $part) =
  map { $node->run("SELECT hobt_id FROM sys.partitions WHERE table_oid = '$_'::regclass AND index_id < 2") } qw(stock pile part);
my $one = '(8194443284a0)';

sub find { return "SELECT row_data FROM sys.locked_rows($_[0], '$_[1]')" }

$holder->begin->run(<<~'SQL');
    SELECT sys.lock_acquire(resource, 'X')
    FROM unnest(ARRAY[sys.key_resource('stock', 3), sys.key_resource('stock_name', 'fig', 2),
                      sys.rid_resource('pile', '(0,2)'), sys.key_resource('parts', 1)]) resource
    SQL
is $node->run(<<~'SQL'),
    SELECT r.* FROM sys.dm_tran_locks l, sys.locked_rows(l.resource_associated_entity_id, l.resource_description) r
    WHERE l.resource_type IN ('KEY', 'RID') ORDER BY r.table_oid::text, r.row_id
    SQL
  'part|(0,1)|t|{"id": "1"}; pile|(0,2)|t|{"id": "8"}; stock|(0,2)|t|{"id": "2", "name": "fig"}; '
  . 'stock|(0,3)|t|{"id": "3", "name": null}', 'each locked key and RID leads to its row, without waiting';

$holder->run("INSERT INTO stock VALUES (4, 'new')");
is $node->run(find($stock, '(a0c936a3c965)')), '', 'a table that is not enabled has no dirty reads';
$holder->rollback;
$node->run("SELECT sys.enable_locking('stock')");
$holder->begin->run("UPDATE stock SET name = 'Date' WHERE id = 1; INSERT INTO stock VALUES (4, 'new')");
is $node->run("SELECT is_visible, row_data->>'name' FROM sys.locked_rows($stock, '$_->[0]')"), $_->[1], $_->[2]
  for [ $one, 't|Fig; f|Date', 'an enabled table shows a change that is under way' ],
  [ '(a0c936a3c965)', 'f|new', 'and an insert' ];
$holder->rollback;
is $node->run(find($stock, '(a0c936a3c965)')), '', 'but not one that was rolled back';

is $node->run(find(@$_)), '', "nothing is at $_->[1]"
  for [ $stock, '(ffffffffffff)' ], map { [ $pile, $_ ] } qw(1:0:0 1:0:3 1:0:65535 1:1:1 1:4294967295:1);
is $node->monitor->error_of(find($stock, $_)), '22023', "\"$_\" is refused"
  for '', '1:7', '2:0:1', '1:0:1:', '1:0:65536', '(81)', '(81)4443284a0)', '(************)';
is $node->monitor->error_of(find(@$_)), '22023', "hobt_id $_->[0] is refused for $_->[1]"
  for [ 0, $one ], [ -1, $one ], [ "sys.object_id('stock')", $one ], [ $pile, $one ], [ "$stock + 1", $one ], [ "$pile + 1", '1:0:1' ];

is $ann->error_of(find(@$_)), '42501', 'it needs the SELECT privilege' for [ $stock, $one ], [ $pile, '1:0:1' ];
$node->run('GRANT SELECT (id) ON stock TO ann; GRANT SELECT ON parts TO ann');
is $ann->run(find($stock, $one)), '{"id": "1"}', 'and shows only the columns that it covers';
is $ann->run(find($part, $one)), '{"id": "1"}', "a partition is read through its table's privileges";
$node->run('GRANT SELECT ON stock TO ann; ALTER TABLE stock ENABLE ROW LEVEL SECURITY');
is $ann->error_of(find($stock, $one)), '42501', 'row security is not passed by';

$node->run(<<~'SQL');
    CREATE TABLE anns (id int);
    INSERT INTO anns VALUES (1);
    ALTER TABLE anns OWNER TO ann;
    CREATE FUNCTION tell(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN id; END $$;
    CREATE UNIQUE INDEX ON anns (tell(id));
    SQL
is $holder->run(<<~"SQL"), '(0,1)|postgres', 'an index on an expression is searched';
    SELECT r.row_id, current_user FROM sys.partitions p, sys.locked_rows(p.hobt_id, '$one') r
    WHERE p.table_oid = 'anns'::regclass AND p.index_id = 2
    SQL
is join(' ', map { $_->{message} } $holder->notices), 'ann', "with its owner's rights and not the caller's";

$holder->run('CREATE TEMPORARY TABLE mine AS SELECT 1 AS id');
my $temporary = $holder->run("SELECT hobt_id FROM sys.partitions WHERE table_oid = 'mine'::regclass");
is $node->monitor->error_of(find($temporary, '1:0:1')), '0A000', "another session's temporary table is refused";

done_testing;
