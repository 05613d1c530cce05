# The rows on transactions beyond one connection.
package Distributed;

use strict;
use warnings;

use Bench;

# Eight rows, their page and their table make ten locks.
sub two_phase {
    for my $database (qw(locked plain)) {
        my $connection = connect_to($database);
        sql($connection, $_)
          for 'CREATE TABLE promised (k int PRIMARY KEY, v int) WITH (fillfactor = 50)',
          'INSERT INTO promised SELECT g, 0 FROM generate_series(1, 8) g',
          $database eq 'locked' ? "SELECT sys.enable_locking('promised')" : ();
    }
    my %connection = map { $_ => connect_to($_) } qw(locked plain);
    my $prepare = sub {
        my $own = $connection{ $_[0] };
        return median(map {
            sql($own, 'BEGIN; UPDATE promised SET v = v + 1');
            my $seconds = seconds_for($own, "PREPARE TRANSACTION 'bench'");
            $seconds + seconds_for($own, "COMMIT PREPARED 'bench'") * $_[1];
        } 1 .. 300);
    };
    for ([ 'PREPARE with 10 locks, to a plain table', 0 ], [ '  with its COMMIT PREPARED', 1 ]) {
        my ($name, $counts_commit) = @$_;
        my ($ratio, @seconds) = in_turn(map { my $database = $_; sub { $prepare->($database, $counts_commit) } } qw(locked plain));
        report($name, $ratio, '<= 1.3', sprintf '%.0f against %.0f us', map { 1e6 * $_ } @seconds);
    }
}

1;
