// The layout of the lock table in shared memory. Links are indexes, which are half the size of pointers.
#pragma once

#include "mssql_locks/core/index_pool.hpp"
#include "mssql_locks/core/resource.hpp"

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

namespace mssql_locks {

using SessionId = std::uint16_t;
inline constexpr SessionId kNoSession = 0xFFFF;

// Locks are held by lock spaces. Each session has one of its own, with its number, and may be a guest in another's.
using SpaceId = std::uint16_t;
inline constexpr SpaceId kNoSpace = 0xFFFF;

// Latches are taken in ascending order. The deadlock search takes every partition's; PostgreSQL allows 200 at once.
inline constexpr unsigned kPartitionBits = 7;
inline constexpr unsigned kPartitionCount = 1U << kPartitionBits;
inline constexpr unsigned kPoolLatch = kPartitionCount;
inline constexpr unsigned kLatchCount = kPartitionCount + 1;

inline constexpr std::size_t kCacheLine = 64;

// A resource that somebody holds. Guarded by its partition's latch, as are its grants and its waiters.
struct ResourceHead {
    ResourceId id;
    SlotIndex next_in_bucket;
    SlotIndex label;
    // The two summaries may name modes that have gone. A request that agrees with one needs no walk of the list; a
    // walk that finds no conflict corrects it. So a release need not look at the other holders.
    ModeSet granted;
    ModeSet awaited;
    SlotIndex first_grant;
    SessionId first_waiter; // converters, then the others, each in order of arrival
    SessionId last_waiter;
};

// One owner's hold on a resource.
struct Grant {
    SlotIndex next;
    SlotIndex previous;
    SpaceId space;
    Mode mode;
    Owner owner;
    // Only for display or as a hint, so the holder writes these without the latch.
    std::atomic<std::uint16_t> references;
    std::atomic<bool> lasting;
    std::atomic<Mode> kept;
};

// Most resources have one holder, so a resource shares a cache line with its first grant. Later grants leave the head
// of their slot unused.
struct alignas(kCacheLine) Slot {
    ResourceHead head;
    Grant grant;
};
static_assert(sizeof(Slot) == kCacheLine);

// A piece of a resource's name. Names are only for display: identity is in the ResourceId.
struct LabelChunk {
    SlotIndex next;
    std::uint8_t length;
    std::array<char, 27> text;
};

inline constexpr std::size_t kMaxLabelBytes = 256;

struct Label {
    std::size_t length;
    std::array<char, kMaxLabelBytes> text;

    std::string_view view() const { return {text.data(), length}; }
};

enum class WaitState : std::uint8_t { Idle, Waiting, Granted, Victim };

// One step of a deadlock: `waiter`, and with it its space, cannot go on until `blocker` does.
struct WaitEdge {
    ResourceId resource;
    SessionId waiter;
    SpaceId space;
    SpaceId blocker;
    Mode requested;
    Mode blocking; // what the blocker holds, or awaits if `queued`
    bool converting;
    bool queued;  // the blocker is only ahead in the queue
    bool foreign; // a wait in another lock manager, of which only the two spaces are known
};

struct Cycle {
    static constexpr std::size_t kMaxEdges = 32;

    std::uint32_t length;                  // may exceed kMaxEdges
    std::array<WaitEdge, kMaxEdges> edges; // starting with the victim's

    std::size_t recorded() const { return length < kMaxEdges ? length : kMaxEdges; }
};

// Written by one session at a time, so it needs no locked instruction.
class Counter {
public:
    void increment() { set(get() + 1); }
    void set(std::uint64_t value) { value_.store(value, std::memory_order_relaxed); }
    std::uint64_t get() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<std::uint64_t> value_{0};
};

// What a session waits for. Guarded by the latch of that resource's partition.
struct Wait {
    SlotIndex head;
    SlotIndex grant; // already linked if `has_grant`, else set aside so that granting needs no memory
    SessionId next;
    SessionId previous;
    Mode requested;
    Mode target; // what it will then hold
    Owner owner;
    bool has_grant;
    bool converting;      // its space has held the resource during this wait
    std::uint64_t ticket; // the order in which waits began
};

// For whose sake a session waits for a transaction.
struct AwaitedRow {
    ResourceId id;
    bool is_to_change = false;

    bool exists() const { return is_row_or_page(id.type); }
};

// What a session would lose as a deadlock's victim.
struct Stake {
    int priority = 0;
    std::uint64_t work = 0;
};

struct alignas(kCacheLine) SessionState {
    std::atomic<WaitState> state{WaitState::Idle};
    std::atomic<std::uint8_t> wait_partition{0};
    std::atomic<SpaceId> space{0}; // changes only while the session neither holds nor waits
    Wait wait{};
    Stake stake;
    AwaitedRow awaited_row; // set before a wait for an XACT
    Cycle cycle{};          // valid while `state` is Victim, and until the next wait

    alignas(kCacheLine) Counter requests;
    Counter waits;
    Counter timeouts;
    Counter deadlocks;
    Counter escalations;
    Counter cached_slots;
    Counter cached_labels;
    std::atomic<std::uint64_t> insertion{0}; // see gap_watch.hpp
};

// See gap_watch.hpp.
struct GapCounters {
    static constexpr std::size_t kGuardCount = 16384;
    static constexpr std::size_t kInsertionCount = 256;

    struct alignas(kCacheLine) Insertions {
        std::atomic<std::uint64_t> word{0};
    };

    std::array<std::atomic<std::uint32_t>, kGuardCount> guards{};
    std::array<Insertions, kInsertionCount> insertions{};
};

// What the members of a lock space have in common. It belongs to no process.
struct alignas(kCacheLine) SpaceState {
    std::atomic<std::uint16_t> guests{0};
    std::atomic<SpaceId> bond{kNoSpace}; // see bond.hpp
    std::atomic<bool> has_unclaimed_deadlock{false};
    // What members have left behind: see bequest.hpp, and GapAnnouncements.
    std::atomic<SlotIndex> bequests{kNoSlot};
    std::atomic<bool> has_gaps{false};
    std::array<std::atomic<std::uint64_t>, GapCounters::kGuardCount / 64> gaps{};
};

// The arrays follow this header. Every process maps the memory at one address.
struct SharedState {
    static std::size_t size_for(std::uint32_t max_locks, std::uint32_t max_sessions);

    // `memory` has size_for() bytes and is aligned to a cache line.
    static SharedState* create(void* memory, std::uint32_t max_locks, std::uint32_t max_sessions);

    static constexpr unsigned partition_of(std::uint32_t hash) { return hash >> (32 - kPartitionBits); }

    SlotIndex& bucket_of(std::uint32_t hash) const { return buckets[(std::uint64_t{hash} * bucket_count) >> 32]; }

    // A resource that somebody holds is in its bucket throughout, so an empty bucket needs no latch.
    bool is_surely_unheld(const ResourceId& resource) const {
        return __atomic_load_n(&bucket_of(hash_of(resource)), __ATOMIC_ACQUIRE) == kNoSlot;
    }

    SpaceId space_of(SessionId session) const { return sessions[session].space.load(); }

    // A guest is counted before its first request and until after its last release, so under a latch this is true of
    // any space that has two members in that partition.
    bool has_guests(SpaceId space) const { return spaces[space].guests.load() != 0; }

    bool is_bound(SpaceId space) const { return spaces[space].bond.load() != kNoSpace; }
    bool is_shared(SpaceId space) const { return has_guests(space) || is_bound(space); }

    // Spaces that are bound together count as one.
    bool are_one(SpaceId a, SpaceId b) const {
        const SpaceId bond = a == b ? kNoSpace : spaces[a].bond.load();
        return a == b || (bond != kNoSpace && bond == spaces[b].bond.load());
    }

    // Calls visit(session) for each member that waits, until it returns true, and says whether it did.
    template <class Visit>
    bool any_waiting_member(SpaceId space, Visit visit) const {
        return any_waiting_fellow(space,
                                  [&](SessionId session) { return space_of(session) == space && visit(session); });
    }

    // The same, with the members of the spaces that are bound to it.
    template <class Visit>
    bool any_waiting_fellow(SpaceId space, Visit visit) const {
        const auto consider = [&](SessionId session) {
            return sessions[session].state.load() == WaitState::Waiting && are_one(space_of(session), space) &&
                   visit(session);
        };
        if (!is_shared(space))
            return consider(space);
        for (std::uint32_t session = 0; session < session_count; ++session) {
            if (consider(static_cast<SessionId>(session)))
                return true;
        }
        return false;
    }

    // The caller holds the resource or its partition's latch.
    void copy_label(const ResourceHead& head, Label& label) const;

    Slot* slots;
    SlotIndex* buckets;
    LabelChunk* labels;
    SessionState* sessions;
    SpaceState* spaces;         // as many as sessions
    std::uint32_t bucket_count; // a multiple of kPartitionCount, so that a bucket lies in one partition
    std::uint32_t session_count;
    std::uint32_t cache_batch; // how many indexes a session takes from a pool at once

    alignas(kCacheLine) IndexPool slot_pool;
    IndexPool label_pool;
    alignas(kCacheLine) std::atomic<std::uint64_t> last_ticket;
    GapCounters gaps;
};

inline constexpr std::uint32_t kMaxCacheBatch = 128;

// Holds one of the platform's latches for a scope.
template <class Platform>
class LatchGuard {
public:
    LatchGuard(Platform& platform, unsigned latch) : platform_(platform), latch_(latch) { platform_.latch(latch_); }
    ~LatchGuard() { platform_.unlatch(latch_); }
    LatchGuard(const LatchGuard&) = delete;
    LatchGuard& operator=(const LatchGuard&) = delete;

private:
    Platform& platform_;
    unsigned latch_;
};

} // namespace mssql_locks
