// A lock table in ordinary memory, and sessions that use it, from one thread or from many.
#pragma once

#include "mssql_locks/core/deadlock.hpp"
#include "mssql_locks/core/space_member.hpp"

#include <condition_variable>
#include <deque>
#include <mutex>
#include <ostream>
#include <random>
#include <string>
#include <vector>

namespace mssql_locks {

std::ostream& operator<<(std::ostream& out, Mode mode);
std::ostream& operator<<(std::ostream& out, Outcome outcome);
std::ostream& operator<<(std::ostream& out, WaitState state);

} // namespace mssql_locks

namespace mssql_locks::test {

// From test/compatibility.txt, and so independent of how the core derives it.
struct PublishedMode {
    Mode mode;
    std::string name;
    std::string cells;
};
const std::vector<PublishedMode>& published_modes();
char published_cell(Mode held, Mode requested);

std::vector<Mode> modes_legal_on(ResourceType type);

// The first figure in `make test`, the second in `make soak`.
unsigned run_length(unsigned brief, unsigned full);

class Dice {
public:
    explicit Dice(unsigned seed) : engine_(seed) {}

    unsigned below(std::size_t bound) { return engine_() % bound; }
    bool one_in(unsigned odds) { return below(odds) == 0; }
    template <class Range>
    auto pick(const Range& range) {
        return range[below(range.size())];
    }

private:
    std::mt19937 engine_;
};

inline constexpr std::uint32_t kDatabase = 5;
inline constexpr std::uint32_t kTable = 100;

LockPath table(std::uint32_t oid = kTable);
LockPath page(std::uint32_t number, std::uint32_t oid = kTable);
LockPath key(std::uint64_t hash, std::uint32_t page = kNoPage, std::uint32_t oid = kTable);
// These two belong to kTable, which escalates to its partitions.
LockPath partition(std::uint32_t oid);
LockPath key_in_partition(std::uint32_t oid, std::uint64_t hash, std::uint32_t page = kNoPage);
LockPath application(std::uint64_t name);

// While set, this thread's core can allocate nothing.
inline thread_local bool memory_is_exhausted = false;

template <class Element>
struct FallibleAllocator {
    using value_type = Element;

    FallibleAllocator() = default;
    template <class Other>
    FallibleAllocator(const FallibleAllocator<Other>& /*other*/) {}

    Element* allocate(std::size_t count) {
        return memory_is_exhausted ? throw std::bad_alloc() : std::allocator<Element>().allocate(count);
    }
    void deallocate(Element* elements, std::size_t count) { std::allocator<Element>().deallocate(elements, count); }
    bool operator==(FallibleAllocator /*other*/) const { return true; }
    bool operator!=(FallibleAllocator /*other*/) const { return false; }
};

class World;

// Fails the test if latches are taken out of order, or a session is woken under one.
class Platform {
public:
    template <class Element>
    using Allocator = FallibleAllocator<Element>;

    explicit Platform(World& world) : world_(world) {}

    void latch(unsigned number);
    void unlatch(unsigned number);
    void wake(SessionId session);
    static void observe(LockEvent /*event*/, const HeldLock& /*lock*/, Mode /*mode*/) {}
    IndexUsage& usage_of(const ResourceId& /*resource*/) { return usage_; }
    static void count_escalation(std::uint32_t /*database*/, HobtId /*hobt*/, bool /*succeeded*/) {}

private:
    World& world_;
    IndexUsage usage_;
    std::vector<unsigned> held_;
};

// Stays set until it is taken, as PostgreSQL's latch does.
class Alarm {
public:
    void ring();
    bool take(std::chrono::microseconds patience = {});

private:
    std::mutex mutex_;
    std::condition_variable changed_;
    bool is_set_ = false;
};

struct Session {
    Session(World& world, SessionId session);

    // These search for a deadlock if they must wait, as a backend does.
    Outcome ask(const LockRequest& wanted, bool may_wait = true);
    Outcome resume();
    // Counted, and through `reference`.
    Outcome lock(const LockPath& path, Mode mode, Owner owner = Owner::Transaction);
    Outcome keep(const LockPath& path, Mode mode);
    PinId pin(const LockPath& path, Mode mode);
    bool try_lock(const LockPath& path, Mode mode);
    bool release(const LockPath& path, Owner owner = Owner::Transaction);
    void next_statement();
    void join(const Session& leader) { locker.table().move_to(leader.id); }
    void leave();

    WaitState state() { return locker.table().wait_state(); }
    const Cycle& cycle() { return locker.table().self().cycle; }

    SessionId id;
    Platform platform;
    LockerLimits limits;
    SpaceMember<Platform> locker;
    DeadlockDetector<Platform> detector;
    GapWatch gaps;
    Alarm alarm;
    LockRequest request;
    ReferenceId reference;
};

class World {
public:
    explicit World(std::uint32_t max_locks = 1000, SessionId session_count = 4);

    Session& operator[](std::size_t session) { return sessions[session]; }

    std::vector<LockRecord> records();
    // Those of its own space, from the top down, such as "OBJECT IX; KEY S x2; KEY X WAIT".
    std::string locks_of(const Session& session);
    std::string label_of(const LockPath& path);
    TableStatistics statistics();
    std::uint64_t slots_used();

    // Ends every session, and fails the test unless each slot and label is then in its pool exactly once.
    void expect_clean_end();

private:
    std::vector<Slot> memory_;

public:
    SharedState& shared;
    // Not mutexes, of which ThreadSanitizer lets a thread hold only 64.
    std::array<std::atomic<bool>, kLatchCount> latches{};
    std::deque<Session> sessions;
};

} // namespace mssql_locks::test
