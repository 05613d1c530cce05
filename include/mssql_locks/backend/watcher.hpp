// What the lock manager tells whoever watches it. The monitor lies above it, and is known here by this alone.
#pragma once

#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

struct DeadlockTexts {
    const char* for_client;
    const char* for_log;
};

// What a wait at low priority leads back to.
enum class Impasse : std::uint8_t {
    None,
    BehindOwnWaiter, // nobody holds the table against it, but one who waits for it is queued there
    Deadlock,
};

// Times are milliseconds since this session's wait began.
class Watcher {
public:
    // Before a request that may wait, so that whoever finds it in a deadlock knows all about it.
    virtual void about_to_wait() = 0;

    // These three cannot fail.
    virtual void wait_began(const Obstacle& obstacle) = 0;
    virtual void wait_ended() = 0;
    virtual void woke(SessionId session) = 0;

    // When still_waiting() is next to be called.
    virtual long next_look() const = 0;
    virtual void still_waiting(double waited) = 0;
    virtual void was_granted(double waited) = 0;

    // Called while this session still holds what keeps the others of the cycle where they were.
    virtual void became_victim(const Cycle& cycle) = 0;
    // For a wait at low priority, which no other search sees. A deadlock becomes the last, with this session as victim.
    virtual Impasse look_for_impasse() = 0;
    virtual void report_last_deadlock() = 0;
    virtual DeadlockTexts describe_last_deadlock() = 0;

protected:
    ~Watcher() = default;
};

// Set when the library is preloaded.
inline Watcher* watcher = nullptr;

} // namespace mssql_locks
