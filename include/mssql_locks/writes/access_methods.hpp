// The wrappers around the heap's and the B-tree's routines.
#pragma once

#include "mssql_locks/writes/interception.hpp"

namespace mssql_locks {

// A table's rd_tableam points at one of these while its writes are intercepted.
struct WrappedHeap {
    TableAmRoutine routines;
    WriteStatement statement;
    MemoryContext scope;
    TableWriter* writer; // made for the first row
    bool has_wrapped_indexes;
    bool is_inserting_entry;
    bool owns_key = false; // of that entry, so that no open transaction is adding or removing it
};

TableAmRoutine wrapped_heap_routines();

// Null if the table's writes are not being intercepted.
WrappedHeap* wrapping_of(Relation table);

} // namespace mssql_locks
