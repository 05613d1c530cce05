#include "mssql_locks/backend/native_timeout.hpp"

#include <memory>

extern "C" {
#include "utils/timeout.h"
}

namespace mssql_locks {

namespace {

// Only its session writes it. With more tables than fit, every table of its database counts as marked.
struct alignas(kCacheLine) Marks {
    std::atomic<std::uint32_t> count;
    std::atomic<Oid> database;
    std::array<std::atomic<Oid>, 254> tables;

    bool has(Oid table) const {
        const std::uint32_t marked = count.load();
        return marked != 0 && database.load() == MyDatabaseId &&
               (marked > tables.size() || std::count(tables.begin(), tables.begin() + marked, table) != 0);
    }
};

Marks* marks = nullptr;
Marks* own_marks = nullptr; // while there are any
bool is_command_running = false;

std::optional<TimeoutId> timer;
volatile sig_atomic_t timer_is_suspended = 0;

std::size_t region_size() {
    return MaxBackends * sizeof(Marks);
}

void attach_region(void* memory, bool is_new) {
    marks = static_cast<Marks*>(memory);
    if (is_new)
        std::uninitialized_value_construct_n(marks, MaxBackends);
}

// 0 unless this process sleeps on a marked table. The lock may be granted at any moment, but its entry then stays.
TimestampTz start_of_marked_wait() {
    const volatile PGPROC* self = MyProc;
    if (self == nullptr || timer_is_suspended != 0 || self->wait_event_info != (PG_WAIT_LOCK | LOCKTAG_RELATION))
        return 0;
    const LOCK* lock = self->waitLock;
    if (lock == nullptr || std::none_of(marks, marks + MaxBackends,
                                        [lock](const Marks& them) { return them.has(lock->tag.locktag_field2); }))
        return 0;
    return static_cast<TimestampTz>(pg_atomic_read_u64(&MyProc->waitStart));
}

// A wait that is seen within the time-out ends punctually. A short time-out gives up some of that, so that a session
// is seldom woken for nothing.
void look_again_soon(int timeout) {
    constexpr int kShortestIntervalMs = 100;
    constexpr int kQuietIntervalMs = 1000;
    constexpr int kQuietAfterMs = 10000;
    const bool is_quiet =
        TimestampDifferenceExceeds(GetCurrentStatementStartTimestamp(), GetCurrentTimestamp(), kQuietAfterMs);
    enable_timeout_after(*timer, std::max(timeout, is_quiet ? kQuietIntervalMs : kShortestIntervalMs));
}

// Runs in a signal handler. PostgreSQL's own time-out then cancels the statement, with its SQLSTATE.
void on_timer() {
    const int timeout = settings.lock_timeout;
    if (timeout < 0)
        return;
    const TimestampTz started = start_of_marked_wait();
    const TimestampTz deadline = TimestampTzPlusMilliseconds(started, timeout);
    if (started != 0 && deadline > GetCurrentTimestamp()) {
        enable_timeout_at(*timer, deadline);
        return;
    }
    if (started != 0)
        enable_timeout_at(LOCK_TIMEOUT, deadline);
    look_again_soon(timeout);
}

} // namespace

const SharedRegion kTableMarksRegion{"mssql_locks contested tables", region_size, attach_region};

void mark_contested(Oid table) {
    if (marks == nullptr) // a table can be opted out without the library preloaded
        return;
    own_marks = &marks[compat::proc_number(MyProc)];
    if (own_marks->has(table))
        return;
    const std::uint32_t count = own_marks->count.load();
    own_marks->database = MyDatabaseId;
    if (count < own_marks->tables.size())
        own_marks->tables[count] = table;
    own_marks->count = count + 1;
}

void mark_database_contested() {
    own_marks = &marks[compat::proc_number(MyProc)];
    own_marks->database = MyDatabaseId;
    own_marks->count = own_marks->tables.size() + 1;
}

void note_marking_command(bool is_running) {
    is_command_running = is_running;
}

// VACUUM and the concurrent commands commit as they go.
void end_marking_transaction(XactEvent event) {
    if (event == XACT_EVENT_ABORT)
        is_command_running = false;
    if (own_marks != nullptr && !is_command_running &&
        (event == XACT_EVENT_COMMIT || event == XACT_EVENT_ABORT || event == XACT_EVENT_PREPARE))
        std::exchange(own_marks, nullptr)->count = 0;
}

void keep_native_timeout() {
    if (unlikely(!timer) && MyBackendType == B_BACKEND)
        timer = RegisterTimeout(USER_TIMEOUT, on_timer);
    if (settings.lock_timeout >= 0 && timer && !get_timeout_active(*timer))
        look_again_soon(settings.lock_timeout);
}

// Until a session's first transaction has ended, there is no timer.
void restart_native_timeout(int timeout) {
    if (timer && timeout >= 0)
        look_again_soon(timeout);
}

void suspend_native_timeout(bool is_suspended) {
    timer_is_suspended = is_suspended ? 1 : 0;
}

} // namespace mssql_locks
