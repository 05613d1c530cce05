// The mssql_locks.* settings.
#pragma once

#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

inline constexpr const char* kImportedSnapshotSetting = "mssql_locks.imported_snapshot";
inline constexpr const char* kIsolationLevelSetting = "mssql_locks.isolation_level";

// Plain enumerations, since PostgreSQL keeps such a setting in an int.
enum ChosenLevel { kDefaultLevel, kReadUncommitted, kReadCommitted, kRepeatableRead, kSerializable, kSnapshot };
enum BadHints { kRefuseBadHints, kWarnOfBadHints };

enum class AbortAfterWait : std::uint8_t { None, Self, Blockers };

struct Settings {
    int max_locks = 500000;
    int max_locks_per_session = -1;
    int max_locks_per_role = -1;
    int lock_timeout = -1;
    int low_priority_wait = 0;
    int abort_after_wait = static_cast<int>(AbortAfterWait::None);
    int deadlock_priority = 0;
    int isolation_level = kDefaultLevel;
    bool read_committed_snapshot = false;
    bool snapshot_isolation = false;
    bool optimized_locking = false;
    bool lock_new_tables = false;
    int bad_hints = kRefuseBadHints;
    bool line_comment_hints = true;
    int escalation_threshold = 5000;
    int escalation_interval = 1250;
    double blocked_process_threshold = 0; // seconds
    bool trace = false;
    bool imported_snapshot = false; // not for users to set

    LockerLimits limits; // follows the settings above

    std::uint32_t session_quota() const { return limits.quota + limits.withheld; }

    // Lets the session hold so many locks before it must ask again, but no more than its own quota.
    void allow(std::uint32_t count) {
        const std::uint32_t whole = session_quota();
        limits.quota = std::min(count, whole);
        limits.withheld = whole - limits.quota;
    }
};

extern Settings settings;

void define_settings();

} // namespace mssql_locks
