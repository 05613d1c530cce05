# The README's first example prints what it says, and locks what it says.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my ($example, $printed) = slurp_file('README.md') =~ /^```sql\n(.*?)^```\n\n```\n.*?---\n(.*?)^```/ms;
my $node = start_server(-extension => 0);
my ($reader, $inserter) = $node->sessions(2);

my $rows;
$rows = $reader->run($_) for split /;\n/, $example;
is $rows, join('; ', map { s/\s//gr } split /\n/, $printed), 'the locks are as printed';
ok $inserter->blocks('INSERT INTO orders VALUES (42, 1)'), 'nobody else can insert the order';
$reader->commit;
is $inserter->result, '', 'until the transaction ends';

done_testing();
