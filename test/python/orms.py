"""The recipes of docs/orms.md, each with and without its hint. Run by test/t/orms.pl."""

import os
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import django
import psycopg2
import sqlalchemy
from django.conf import settings
from django.db import IntegrityError, connection, models
from sqlalchemy import orm

settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "app"}})
django.setup()


class DjangoStock(models.Model):
    item_id = models.IntegerField(primary_key=True)
    quantity = models.IntegerField()

    class Meta:
        app_label = "shop"
        db_table = "stock"


class AlchemyStock(orm.declarative_base()):
    __tablename__ = "stock"
    item_id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True, autoincrement=False)
    quantity = sqlalchemy.Column(sqlalchemy.Integer)


def setUpModule():
    """Django makes its test database as it does for any project, and that must come out locked."""
    global database
    database = connection.creation.create_test_db(verbosity=0, autoclobber=True, serialize=False)
    with connection.schema_editor() as editor:
        editor.create_model(DjangoStock)
    connection.close()


class Upserts:
    """Two callers add to one item. A trigger holds each write back until neither caller can go on.

    ROWLOCK is the default, so it stands for no hint.
    """

    def setUp(self):
        self.monitor = psycopg2.connect(dbname=database)
        self.addCleanup(self.monitor.close)
        self.monitor.autocommit = True
        self.run_sql("""
            TRUNCATE stock;
            CREATE OR REPLACE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';
            CREATE OR REPLACE TRIGGER gate BEFORE INSERT OR UPDATE ON stock EXECUTE FUNCTION gate()""")

    def run_sql(self, sql):
        with closing(self.monitor.cursor()) as cursor:
            cursor.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def race(self, hints):
        names = {"Stock": self.model}
        exec(os.environ[self.recipe].replace("UPDLOCK, HOLDLOCK", hints), names)
        waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
        self.run_sql("SELECT pg_advisory_lock(1)")
        with ThreadPoolExecutor(2) as pool:
            calls = [pool.submit(self.call, names["add_stock"], 7, amount) for amount in (1, 10)]
            while self.run_sql(waiting) != [(2,)] and not any(call.done() for call in calls):
                time.sleep(0.002)
            self.run_sql("SELECT pg_advisory_unlock(1)")
        for call in calls:
            call.result()
        return self.run_sql("SELECT quantity FROM stock")[0][0]

    def test_a_missing_row_is_inserted_once(self):
        self.assertEqual(self.race("UPDLOCK, HOLDLOCK"), 11)

    def test_no_update_is_lost(self):
        self.run_sql("INSERT INTO stock VALUES (7, 100)")
        self.assertEqual(self.race("UPDLOCK, HOLDLOCK"), 111)

    def test_without_the_hint_both_insert(self):
        self.assertRaises(self.duplicate, self.race, "ROWLOCK")

    def test_without_the_hint_an_update_is_lost(self):
        self.run_sql("INSERT INTO stock VALUES (7, 100)")
        self.assertIn(self.race("ROWLOCK"), (101, 110))


class Django(Upserts, unittest.TestCase):
    recipe, model, duplicate = "DJANGO_RECIPE", DjangoStock, IntegrityError

    def call(self, function, *arguments):
        try:
            function(*arguments)
        finally:
            connection.close()


class SQLAlchemy(Upserts, unittest.TestCase):
    recipe, model, duplicate = "SQLALCHEMY_RECIPE", AlchemyStock, sqlalchemy.exc.IntegrityError

    def call(self, function, *arguments):
        engine = sqlalchemy.create_engine(f"postgresql+psycopg2:///{database}", poolclass=sqlalchemy.pool.NullPool)
        with orm.Session(engine) as session:
            function(session, *arguments)


if __name__ == "__main__":
    unittest.main()
