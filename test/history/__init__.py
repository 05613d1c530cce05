"""Runs random transactions side by side, and then replays the committed ones one at a time against a model.

Each transaction draws a ticket as its last step before COMMIT, while it still holds every lock. Under strict two-phase
locking the tickets are a serial order, so every result and row count must be what the model gives in that order.
A read of row versions reports its snapshot, and must give what the transactions in that snapshot had written.

It connects as a superuser through the PG* variables, and replaces the database mssql_locks_history there.
The load comes in short rounds, each of which is dealt a mode, a family of tables, a style and a variant.
"""
