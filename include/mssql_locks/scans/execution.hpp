// What happens as a statement starts: hints are checked, and tables are locked.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Like the hints, this mark lies in a field that only references to a WITH query use.
inline bool is_read_natively(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->self_reference;
}

struct Survey {
    bool has_hints = false;
    bool has_scroll_locks = false;
    bool reads_natively = false;
};

// Raises an error if a hint cannot be honoured.
Survey survey_and_check(const PlannedStmt* statement);

// The first comes before the statement's scans begin, and the second after.
void lock_hinted_tables(const PlannedStmt* statement);
void lock_native_reads(const PlannedStmt* statement);

// To be called after a run that was to fetch at most `limit` rows.
void release_after_last_row(const QueryDesc* query, uint64 limit);

// Refuses the hints and returns false unless locking is enabled on the table, or they can be sent to its shard.
bool require_enabled_for(HintSet hints, Oid table);

// Holds Sch-S until the current memory context is reset, as a read of row versions does.
void hold_schema_stable(Oid table);

} // namespace mssql_locks
