# Every version that can be installed, once updated, has the same objects as a fresh installation.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my $session = $node->session;

sub definitions {
    $session->run(<<~'SQL');
        SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
               pg_get_functiondef(p.oid), p.proacl, pg_get_viewdef(c.oid), c.relacl, c.reloptions
        FROM pg_depend
        LEFT JOIN pg_proc p ON classid = p.tableoid AND objid = p.oid
        LEFT JOIN pg_class c ON classid = c.tableoid AND objid = c.oid
        WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'mssql_locks')
        ORDER BY 1
        SQL
    return [ $session->rows ];
}

my $fresh = definitions();
$node->run('ALTER FUNCTION sys.spid() VOLATILE');
ok !eq_array(definitions(), $fresh), 'a difference would show';

for my $version (split '; ', $node->run("SELECT version FROM pg_available_extension_versions WHERE name = 'mssql_locks'")) {
    $node->run("DROP EXTENSION mssql_locks; CREATE EXTENSION mssql_locks VERSION '$version'");
    $node->run('ALTER EXTENSION mssql_locks UPDATE');
    is_deeply definitions(), $fresh, "from version $version";
}

done_testing;
