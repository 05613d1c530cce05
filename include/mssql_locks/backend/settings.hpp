// The mssql_locks.* settings.
#pragma once

#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

struct Settings {
    int max_locks = 500000;
    int max_locks_per_session = -1;
    int lock_timeout = -1;
    int deadlock_priority = 0;
    bool read_committed_snapshot = false;
    bool snapshot_isolation = false;
    bool lock_new_tables = false;
    int escalation_threshold = 5000;
    int escalation_interval = 1250;
    double blocked_process_threshold = 0; // seconds
    bool trace = false;

    LockerLimits limits; // follows the settings above
};

extern Settings settings;

void define_settings();

} // namespace mssql_locks
