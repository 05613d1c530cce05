# Servers that reach each other through postgres_fdw.
package MssqlLocks::Shards;

use strict;
use warnings;

use Exporter qw(import);

our @EXPORT = qw(link_to spread_table);

# Makes the shard a foreign server at home. Options are the foreign server's.
sub link_to {
    my ($home, $name, $shard, %options) = @_;
    %options = (host => $shard->host, port => $shard->port, dbname => 'postgres', %options);
    my $options = join ', ', map { "$_ '$options{$_}'" } sort keys %options;
    $home->run(<<~"SQL");
        SET client_min_messages = warning;
        CREATE EXTENSION IF NOT EXISTS postgres_fdw;
        CREATE SERVER $name FOREIGN DATA WRAPPER postgres_fdw OPTIONS ($options);
        CREATE USER MAPPING FOR postgres SERVER $name;
        SQL
    return;
}

# Makes the enabled table t (id, n). Ids below 100 stay at home, and each further hundred goes to the next of the named
# servers, whose table is far.
sub spread_table {
    my ($home, @names) = @_;
    $home->run(<<~'SQL');
        CREATE TABLE t (id int, n int) PARTITION BY RANGE (id);
        CREATE TABLE near PARTITION OF t (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (100);
        SQL
    $home->run("CREATE FOREIGN TABLE far$_ PARTITION OF t FOR VALUES FROM (${_}00) TO (${_}00 + 100)"
          . " SERVER $names[$_ - 1] OPTIONS (table_name 'far')")
      for 1 .. @names;
    $home->run("SELECT sys.enable_locking('t')");
    return;
}

1;
