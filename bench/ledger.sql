-- Other tables than the shop's: keys of text, of two columns and of uuid, and a heap.
SELECT setseed(0.3);
CREATE TABLE account (code text PRIMARY KEY, branch int, kind int, tags int[], note text, home point);
INSERT INTO account
SELECT 'a' || lpad(g::text, 7, '0'), g % 300, g / 11 % 40, ARRAY[g % 2000, 5000 + g % 77], repeat('n', 40),
       point(g % 300 + random(), random() * 300)
FROM generate_series(1, 80000) g;
CREATE TABLE entry (account text, seq int, state int, amount bigint, day date, memo text, PRIMARY KEY (account, seq));
INSERT INTO entry
SELECT 'a' || lpad((1 + g % 80000)::text, 7, '0'), g, (random() * 7)::int, g % 997, date '2024-01-01' + g / 1000, repeat('m', 50)
FROM generate_series(1, 400000) g;
CREATE TABLE log (at int, level int, body text);
INSERT INTO log SELECT g, g % 5, repeat('b', 50) FROM generate_series(1, 300000) g;
CREATE TABLE job (id uuid PRIMARY KEY, owner int, state int, n int, body text);
INSERT INTO job SELECT md5(g::text)::uuid, (random() * 9999)::int, g % 10, g, repeat('b', 50) FROM generate_series(1, 300000) g;
CREATE TABLE item (id int PRIMARY KEY, kind int, body text);
INSERT INTO item SELECT g, g % 50, repeat('b', 50) FROM generate_series(1, 300000) g;
CREATE INDEX ON account (branch);
CREATE INDEX ON account (kind);
CREATE INDEX ON account USING gin (tags);
CREATE INDEX ON account USING gist (home);
CREATE INDEX ON entry (state) INCLUDE (amount);
CREATE INDEX ON entry USING brin (day);
CREATE INDEX ON log (level);
CREATE INDEX ON log (at);
CREATE INDEX ON job (owner, state);
CREATE INDEX ON job (state);
CREATE INDEX ON job (n);
CREATE INDEX ON item (kind);
VACUUM ANALYZE;
