// What a session asks of its Locker, and what it is told.
#pragma once

#include "mssql_locks/core/references.hpp"

namespace mssql_locks {

enum class Lifetime : std::uint8_t {
    Pinned,  // until unpinned, or its reference closes
    Counted, // until released as often as taken, or its owner ends
    Kept,    // until its owner ends
};

struct LockRequest {
    LockPath path;
    Mode mode = Mode::Null;
    Lifetime lifetime = Lifetime::Kept;
    ReferenceId reference{}; // needed for a pin, and for escalation
    Owner owner = Owner::Transaction;
    std::string_view label{};   // the name to display; must stay valid through a wait
    bool is_for_change = false; // the row is changed as soon as it has its locks
};

struct Acquired {
    Mode mode = Mode::Null; // what the owner now holds, or has covered
    PinId pin = kNoPin;
    bool is_covered = false; // by a kept lock above; then there is no pin
};

struct Obstacle {
    ResourceId resource;
    Mode requested = Mode::Null;
    Mode target = Mode::Null;
};

struct LockerLimits {
    std::uint32_t quota = ~std::uint32_t{0};
    std::uint32_t escalation_threshold = 5000;
    std::uint32_t escalation_interval = 1250;
    std::uint32_t withheld = 0; // from the quota until the session asks for it; inherited locks may use it
};

enum class LockEvent : std::uint8_t { Acquired, Released, Timeout, Deadlock, Escalation };

} // namespace mssql_locks
