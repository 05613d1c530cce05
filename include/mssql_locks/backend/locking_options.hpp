// The options of an enabled table and of its indexes, and how they are written as the arguments of its guard trigger:
//
//     'TABLE', 'false'                            lock_escalation and table_lock_on_bulk_load, and then any number of
//     'orders_due', 'true', 'true', 'false'       an index's name, clustered, allow_row_locks and allow_page_locks
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

enum class Escalation : std::uint8_t { Table, Auto, Disable };

// What may be locked below the table.
struct Granularities {
    bool rows = true;
    bool pages = true;

    bool is_table_only() const { return !rows && !pages; }
};

// An index goes by its name, which alone outlasts a dump, a concurrent rebuild and a change of its column's type. A
// partition's index goes by that of the root's.
struct IndexOptions {
    const char* name;
    bool is_clustered;
    Granularities allows;
};

struct LockingOptions {
    Escalation escalation = Escalation::Table;
    bool table_lock_on_bulk_load = false;
    List* indexes = NIL; // of IndexOptions, for those that differ from the default

    // Null if it has none.
    IndexOptions* of_index(const char* name) const;
};

const char* escalation_name(Escalation escalation);
std::optional<Escalation> parse_escalation(std::string_view text);

// The arguments are a List of String nodes.
List* guard_arguments(const LockingOptions& options);
std::optional<LockingOptions> parse_guard_arguments(const List* arguments);

} // namespace mssql_locks
