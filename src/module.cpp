// The library's entry point.
#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/hints/binding.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/monitor/activity.hpp"
#include "mssql_locks/planner/planning.hpp"
#include "mssql_locks/scans/execution.hpp"
#include "mssql_locks/schema/utility.hpp"
#include "mssql_locks/writes/interception.hpp"

extern "C" {

PG_MODULE_MAGIC;

// NOLINTNEXTLINE(bugprone-reserved-identifier): PostgreSQL chose the name
PGDLLEXPORT void _PG_init() {
    using namespace mssql_locks;

    install_catalog_callbacks();
    install_table_info_callbacks();
    // Loaded late, the library only has to say so when it is used.
    if (!process_shared_preload_libraries_in_progress)
        return;
    define_settings();
    install_shared_memory_hooks();
    install_transaction_callbacks();
    install_activity_callbacks();
    install_hint_hooks();
    install_planner_hooks();
    install_executor_hooks();
    install_utility_hooks();
    install_interception_callbacks();
}
}
