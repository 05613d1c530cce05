# docs/migration.md, followed from an empty server, prints what it says. The example's race is as its README says.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(run_command slurp_file);
use Test::More;

my $node = start_server(-extension => 0);
local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');

my $page = slurp_file('docs/migration.md');
my $printed = $node->safe_psql('postgres', join '', $page =~ /^```sql\n(.*?)^```$/msg);
my @promised = map { s/^ | *$//mgr =~ s/ *\| */|/gr } $page =~ /^-+\+[-+]+\n(.*?)\n```$/msg;
is $printed, join("\n", 'public|0', @promised), 'the guide';

my ($story, $errors) = run_command([ 'examples/bookings/race' ]);
is $errors, '', 'the example runs';
my ($plain, $enabled) = split /^2\. /m, $story;
like $plain, qr/Ann +\| 2030-05-01.*\n.*Bob +\| 2030-05-02/, 'on plain tables, the room is booked twice';
like $enabled, qr/Bob waits.*ERROR: +room 12 is taken.*Ann +\| 2030-05-01/s, 'on enabled ones, Bob waits and is refused';
unlike $enabled, qr/Bob +\|/, 'and it is booked once';

done_testing;
