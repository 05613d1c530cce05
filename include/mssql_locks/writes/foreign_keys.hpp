// Spares an update the check of a foreign key that it has not changed.
//
// PostgreSQL checks again whenever the row is the transaction's own, because the update kills the version that an
// earlier check may still be queued for. That check would wait for whoever is changing the parent, where SQL Server
// does not look at the parent at all. So it is switched off for the row, unless a check of the table may indeed be
// queued.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

struct Target;

// A Target's part in that.
struct ReferenceChecks {
    struct Check {
        Trigger* trigger; // in the executor's own copy
        char fires;
        Bitmapset* columns;
    };

    Check* checks = nullptr; // null until the first update
    int count = 0;
    bool has_queued = false; // a check for a new reference
};

// For an insert.
void note_new_references(Target& target);

bool has_foreign_keys(Target& target);
void choose_reference_checks(Target& target, TupleTableSlot* old_row, TupleTableSlot* new_row);

} // namespace mssql_locks
