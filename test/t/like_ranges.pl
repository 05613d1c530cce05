# The range that LIKE 'abc%' seeks holds every match, whatever the collation makes of the characters that follow.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

# Locales of the C library are compiled here, since a machine seldom has them. They need Debian's package "locales".
my $locales = $ENV{LOCPATH} = PostgreSQL::Test::Utils::tempdir();
my @libc = grep {
    my ($name, $encoding) = split /\./;
    -f "/usr/share/i18n/locales/$name" && system('localedef', '-i', $name, '-f', $encoding, "$locales/$_") == 0
} qw(cs_CZ.UTF-8 en_US.UTF-8),
  run_length(0, 1) ? map { "$_.UTF-8" } qw(hu_HU da_DK fr_CA th_TH ja_JP cy_GB hr_HR vi_VN uk_UA sv_SE et_EE) : ();

my $node = start_server(jit => 'off');
my ($session, $writer) = $node->sessions(2);
my @icu = (
    qw(und en cs sk hu da sv pl vi hr cy lt et th ja ko zh ru uk ar he fr-CA de-u-co-phonebk es-u-co-trad),
    qw(en-u-kn en-u-ka-shifted en-u-kf-upper en-u-kk en-u-kb en-u-ks-level1 en-u-ks-identic-kk pl-u-kk),
    qw(en-u-kr-grek-latn da-u-kn-ka-shifted und-u-co-search ko-u-co-search und-u-co-emoji)
);
$session->run(qq{CREATE COLLATION "icu $_" (provider = icu, locale = '$_')}) for @icu;
$session->run(qq{CREATE COLLATION "libc $_" (provider = libc, locale = '$_')}) for @libc;
$session->run(q{CREATE COLLATION "icu blind" (provider = icu, locale = 'cs-u-ks-level1', deterministic = false)});
my @collations = ('C', 'icu blind', (map { "icu $_" } @icu), map { "libc $_" } @libc);
push @collations, 'C.utf8' if $session->run("SELECT count(*) FROM pg_collation WHERE collname = 'C.utf8'");
push @collations, split /; /, $session->run("SELECT collname FROM pg_collation WHERE collname ~ '^[a-z]+-x-icu'")
  if run_length(0, 1);

# Letters that contract, combining marks, ignorable characters, digits, other scripts, and the ends of Unicode.
$session->run(<<~'SQL');
    SELECT setseed(0.25);
    CREATE TABLE letter AS SELECT c COLLATE "C" FROM regexp_split_to_table(
        U&'acCdefghHijlLnorsStuyzZ019 -.''/~\00df\00e4\00e5\00e9\00ea\00f1\00fe\010d\017e\1e25\00b7\00ad\200d\0001'
        || U&'\0301\0302\0306\0308\030a\030c\0323\0328\0591\0438\0439\044f\03b1\0627\0653\0e40\0e01\304b\30fc\309d'
        || U&'\1100\1161\11a8\ac00\4e2d\0663\fe0f\20e3\fffe\ffff\+01f1e8\+10ffff', '') c;
    CREATE TABLE pair AS SELECT a.c || b.c AS s FROM letter a, letter b;
    CREATE TABLE prefix AS
        SELECT c AS p FROM letter UNION (SELECT s FROM pair ORDER BY random() LIMIT 120)
        UNION SELECT unnest('{dz,dd,ddz,cc,ss,ch,ll,aa,ng,maple,zz,a1,19,"a "}'::text[]);
    CREATE TABLE suffix AS
        SELECT c AS s FROM letter UNION (SELECT s FROM pair ORDER BY random() LIMIT 60)
        UNION SELECT unnest(ARRAY['', 'zs', 'sz', 'dzs', U&'z\030c', U&'\0323\0308', U&'\0591\030a', U&'\ffff\ffffz']);
    CREATE TABLE plain AS SELECT p || s AS name FROM prefix, suffix ORDER BY random() LIMIT 1500;
    SQL

for my $collation (@collations) {
    my ($lost, $bounded) = split /\|/, $session->run(<<~"SQL"), 2;
        WITH range AS MATERIALIZED (
            SELECT p, coalesce(sys.mssql_locks_like_bound(pattern, 0, false),
                               sys.mssql_locks_like_bound(pattern, 2, false)) AS low,
                   sys.mssql_locks_like_bound(pattern, 1, false) AS high
            FROM (SELECT p, (p || '%') COLLATE "$collation" AS pattern FROM prefix) s)
        SELECT (SELECT min(encode(convert_to(p, 'UTF8'), 'hex') || ' + ' || encode(convert_to(s, 'UTF8'), 'hex'))
                FROM range, suffix
                WHERE (p || s) COLLATE "$collation" < low OR (p || s) COLLATE "$collation" >= high),
               (SELECT count(high) > count(*) / 2 FROM range)
        SQL
    is "$lost $bounded", 'NULL t', "$collation: no range loses a string, and most have an end";
}

$session->run(q{CREATE COLLATION unknowable (provider = icu, locale = 'en-u-kr-latn-digit')});
is $session->run(q{SELECT sys.mssql_locks_like_bound('0%' COLLATE unknowable, 2, false) = ''}), 't',
  'where no bound can be shown, the range is everything';

# The same through plans, with constants and with parameters.
$session->run(<<~'SQL');
    CREATE FUNCTION differences() RETURNS SETOF text LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
    DECLARE pattern text; wanted bigint; by_constant bigint;
    BEGIN
        FOR pattern IN (SELECT p || '%' FROM prefix ORDER BY md5(p) LIMIT 60)
                       UNION VALUES ('c%'), ('%a'), ('_h%'), (''), ('a %'), ('\a%'), ('ch'), ('z%z'), (NULL) LOOP
            wanted := (SELECT count(*) FROM twin WHERE name LIKE pattern COLLATE "default");
            EXECUTE format('SELECT count(*) FROM word WHERE name LIKE %L', pattern) INTO by_constant;
            IF by_constant <> wanted OR wanted <> (SELECT count(*) FROM word WHERE name LIKE pattern COLLATE "default") THEN
                RETURN NEXT pattern;
            END IF;
        END LOOP;
    END $$
    SQL
for my $collation ('C', 'icu cs', 'icu fr-CA', 'icu en-u-kn', map { "libc $_" } @libc) {
    for my $kind ([ 'text', '' ], [ 'char(9)', '' ], [ 'varchar', 'text_pattern_ops' ], [ 'text', 'DESC' ]) {
        my ($type, $options) = @$kind;
        $session->run(<<~"SQL");
            DROP TABLE IF EXISTS word, twin;
            CREATE TABLE word (name $type COLLATE "$collation");
            INSERT INTO word TABLE plain;
            CREATE TABLE twin AS TABLE word;
            CREATE INDEX ON word (name $options);
            SELECT sys.enable_locking('word');
            SQL
        is $session->run('SELECT differences()'), '', "$collation: $type $options finds what a plain table does";
    }
}

for my $collation ('icu cs', 'icu fr-CA', map { "libc $_" } @libc) {
    $session->run(<<~"SQL");
        DROP TABLE word;
        CREATE TABLE word (name text COLLATE "$collation" PRIMARY KEY, uses int);
        INSERT INTO word VALUES ('akat'), ('cena'), ('chata'), ('mapla'), ('maple'), ('maples'), ('maplus'), ('zima');
        SELECT sys.enable_locking('word');
        DEALLOCATE ALL;
        PREPARE starting (text) AS SELECT name FROM word WHERE name LIKE \$1 || '%' ORDER BY name;
        SET plan_cache_mode = force_generic_plan;
        SQL
    $writer->begin->run("UPDATE word SET uses = 1 WHERE name IN ('akat', 'mapla', 'maplus', 'zima')");
    is $session->run("SELECT name FROM word WHERE name LIKE 'c%' ORDER BY name"), 'cena; chata',
      "$collation: a seek finds the contraction";
    is $session->run("EXECUTE starting ('maple')"), 'maple; maples', "$collation: a parameter passes no neighbour";
    ok $session->blocks("EXECUTE starting ('%a')"), "$collation: a pattern without a prefix reads all";
    $writer->rollback;
    is $session->result, 'akat; cena; chata; mapla; maple; maples; maplus; zima', "$collation: and finds all";
}

done_testing();
