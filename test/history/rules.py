"""Foreign keys and triggers, each as DDL and as what it does to the model.

What a rule does is not in any result, so it must follow from the state at the ticket, whatever the level.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .anomalies import Anomaly
from .model import Change, Contents, Model
from .rows import COLUMN_NAMES, Row, text

if TYPE_CHECKING:
    from .tables import Table


class Rule:
    may_refuse = False  # with a foreign key violation

    def ddl(self, table: str) -> str:
        """Runs when all the tables of the family exist."""
        raise NotImplementedError

    def before_row(self, row: Row) -> Row:
        return row

    def after_statement(self, model: Model, table: Table, changes: list[Change]) -> None:
        pass

    def check_contents(self, contents: Contents) -> None:
        pass


@dataclass
class ForeignKey(Rule):
    """The child's c refers to the parent's id. It is a rule of both tables."""

    parent: str
    child: str
    cascades: bool
    may_refuse = True

    def ddl(self, table: str) -> str:
        actions = "ON DELETE CASCADE ON UPDATE CASCADE" if self.cascades else ""
        return f"ALTER TABLE {table} ADD FOREIGN KEY (c) REFERENCES {self.parent} {actions}" * (table == self.child)

    def after_statement(self, model: Model, table: Table, changes: list[Change]) -> None:
        if self.cascades and table.name == self.parent:
            new_ids = {old.id: new and new.id for old, new in changes if old and not (new and new.id == old.id)}
            children = [row for row in model.current[self.child].values() if row.c in new_ids]
            model.apply(model.tables[self.child], [
                Change(row, None if new_ids[row.c] is None else row._replace(c=new_ids[row.c])) for row in children])
        self.check_contents(model.current)

    def check_contents(self, contents: Contents) -> None:
        ids = {None, *(row.id for row in contents[self.parent].values())}
        for row in contents[self.child].values():
            if row.c not in ids:
                raise Anomaly(f"{self.child} has the orphan {text(*row)}", [row.uid], spoils_model=True)


def row_trigger(table: str, name: str, timing: str, body: str) -> str:
    return f"""
        CREATE FUNCTION {table}_{name}() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {body} RETURN NEW; END$$;
        CREATE TRIGGER {name} {timing} INSERT OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION {table}_{name}()"""


class Derivation(Rule):
    """A BEFORE trigger sets c, so that an index changes whose column the statement does not name."""

    def ddl(self, table: str) -> str:
        return row_trigger(table, "derive", "BEFORE", "NEW.c := (NEW.a + NEW.b) % 8;")

    def before_row(self, row: Row) -> Row:
        return row._replace(c=None if row.a is None else (row.a + row.b) % 8)


@dataclass
class Reaction(Rule):
    """An AFTER trigger writes to the target, for each row that is new or has a new value of a."""

    target: str

    def ddl(self, table: str) -> str:
        body = f"IF TG_OP = 'INSERT' OR OLD.a IS DISTINCT FROM NEW.a THEN {self.body()} END IF;"
        return row_trigger(table, f"write_{self.target}", "AFTER", body)

    def after_statement(self, model: Model, table: Table, changes: list[Change]) -> None:
        for old, new in changes:
            if new and (old is None or old.a != new.a):
                self.react(model, model.tables[self.target], new)

    def body(self) -> str:
        raise NotImplementedError

    def react(self, model: Model, target: Table, row: Row) -> None:
        raise NotImplementedError


class Tally(Reaction):
    """Updates the target's row whose id is c. It insists on one, as a weak level may miss a row that has just come."""

    may_refuse = True

    def body(self) -> str:
        return f"""UPDATE {self.target} SET v = v + 1 WHERE id = NEW.c;
                   IF NOT FOUND AND NEW.c IS NOT NULL THEN RAISE foreign_key_violation; END IF;"""

    def react(self, model: Model, target: Table, row: Row) -> None:
        found = [it for it in model.current[target.name].values() if it.id == row.c]
        if not found and row.c is not None:
            raise Anomaly(f"a trigger updated id {row.c} of {target.name}, which is not there", spoils_model=True)
        model.apply(target, [Change(it, target.stored(it._replace(v=it.v + 1))) for it in found])


class Journal(Reaction):
    """Inserts a copy of the row, whose uid is made of the row's uid and v."""

    SPREAD = 100_000

    def body(self) -> str:
        values = ", ".join(f"NEW.{column}" for column in Row._fields[1:])
        return f"INSERT INTO {self.target} ({COLUMN_NAMES}) VALUES (NEW.uid * {self.SPREAD} + NEW.v, {values});"

    def react(self, model: Model, target: Table, row: Row) -> None:
        model.apply(target, [Change(None, row._replace(uid=row.uid * self.SPREAD + row.v))])
