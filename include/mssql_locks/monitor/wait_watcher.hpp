// Passes this session's waits on to the activity views, the log and the history of deadlocks.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/backend/watcher.hpp"

namespace mssql_locks {

Watcher& wait_watcher();

} // namespace mssql_locks
