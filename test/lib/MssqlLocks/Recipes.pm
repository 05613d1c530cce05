# The code in the manual, so that the tests run what readers copy.
package MssqlLocks::Recipes;

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use File::Basename qw(dirname);
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT = qw(recipe);

my $DOCS = dirname(__FILE__) . '/../../../docs';

# The blocks of one language under a heading, joined.
sub recipe {
    my ($heading, $language, $page) = @_;
    $language //= 'sql';
    my ($section) = slurp_file("$DOCS/" . ($page // 'recipes.md')) =~ /^## \Q$heading\E\n(.*?)(?=^## |\z)/ms;
    my @blocks = ($section // '') =~ /^```\Q$language\E\n(.*?)^```$/msg or croak "no $language under \"$heading\"";
    return join '', @blocks;
}

1;
