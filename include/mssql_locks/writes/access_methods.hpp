// The wrappers around the heap's and the B-tree's routines. They act for the active WriteScope.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

const TableAmRoutine& wrapped_heap_routines();

} // namespace mssql_locks
