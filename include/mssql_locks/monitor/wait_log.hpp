// What log_lock_waits and mssql_locks.blocked_process_threshold write about one wait. Times are its milliseconds.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

class WaitLog {
public:
    explicit WaitLog(SessionId session);

    long next_due() const { return std::min(notice_due_, report_due_); }
    void write_due(double waited);

    // Whether the wait has been logged by log_lock_waits, so that its success should be.
    bool awaits_outcome() const { return request_ != nullptr; }
    void write_acquired(double waited);

private:
    SessionId session_;
    long report_interval_;
    long notice_due_;
    long report_due_;
    char* request_ = nullptr;
};

} // namespace mssql_locks
