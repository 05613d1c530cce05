# XA through PostgreSQL's JDBC driver.
use strict;
use warnings;

use File::Basename qw(dirname);
use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(run_command system_or_bail);
use Test::More;

my $DRIVER = '/usr/share/java/postgresql.jar';
plan skip_all => "$DRIVER is not installed; make soak installs it" if !-f $DRIVER;

my $node = start_server(max_prepared_transactions => 1);
$node->run("CREATE TABLE stock (id int PRIMARY KEY, quantity int); INSERT INTO stock VALUES (1, 0); SELECT sys.enable_locking('stock')");

my $classes = PostgreSQL::Test::Utils::tempdir();
system_or_bail('javac', '-J-XX:TieredStopAtLevel=1', '-cp', $DRIVER, '-d', $classes, glob dirname(__FILE__) . '/../java/*.java');
my ($output, $errors) = run_command([
    'java', '-cp', "$DRIVER:$classes", 'Xa',
    'jdbc:postgresql:postgres?user=postgres&sslmode=disable&gssEncMode=disable&socketFactory=UnixSockets&socketFactoryArg='
      . $node->host . '/.s.PGSQL.' . $node->port ]);
is $errors, '', 'the driver meets no error';
is $output, "prepared: 55P03\ncommit: 1\nprepared: 55P03\nrollback: 1", 'the row is locked until each commit or rollback';

done_testing;
