// What each session tells onlookers about itself, beyond what PostgreSQL does, and the totals of all waits. Nothing
// here is touched by a request that is granted at once.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

// Numbered as SQL Server's views number them.
enum class IsolationLevel : std::uint8_t {
    Unknown,
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
    Snapshot,
};

// Those of the open transaction, or else of the next.
struct SessionOptions {
    std::int32_t lock_timeout;
    std::int8_t deadlock_priority;
    IsolationLevel isolation;
    bool is_read_only;
    bool is_in_block;
};

// What the name of a wait type says beyond the mode.
enum class WaitKind : std::uint8_t { Plain, LowPriority, XactRead, XactModify };
inline constexpr std::array kWaitKinds = {WaitKind::Plain, WaitKind::LowPriority, WaitKind::XactRead,
                                          WaitKind::XactModify};

inline WaitKind kind_of_wait(const AwaitedRow& row, bool is_low_priority) {
    if (row.exists())
        return row.is_to_change ? WaitKind::XactModify : WaitKind::XactRead;
    return is_low_priority ? WaitKind::LowPriority : WaitKind::Plain;
}

struct Activity {
    SessionOptions options;
    TimestampTz wait_started; // 0 unless it waits for one of our locks
    Mode last_awaited;
    WaitKind last_kind;
};

struct WaitTotals {
    std::uint64_t count;
    std::uint64_t microseconds;
    std::uint64_t longest_microseconds;
    std::uint64_t signal_microseconds; // from being woken to running
};

extern const SharedRegion kActivityRegion;

void note_transaction_event(XactEvent event);

// To be called after each has run, since BEGIN and SET change the options.
void note_utility_command(const Node* command);

// To be called when a statement has run, even one within another.
void note_statement_end();

// When the last thing that the client sent before `running_since` was done, or 0.
TimestampTz last_completion_of(SessionId session, int pid, TimestampTz running_since);

// Empty while the process has not yet said anything.
std::optional<Activity> activity_of(SessionId session, int pid);

void note_wait_start(Mode mode, WaitKind kind);
// Returns the microseconds that it has lasted.
std::uint64_t note_wait_end();
void note_wakeup(SessionId session);

WaitTotals wait_totals(Mode mode, WaitKind kind);
void reset_wait_totals();

} // namespace mssql_locks
