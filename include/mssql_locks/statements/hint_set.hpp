// The table hints of one table reference, and where they travel from the parser to the executor.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

#include <initializer_list>

namespace mssql_locks {

enum class Hint : std::uint8_t {
    NoLock, // and READUNCOMMITTED
    ReadCommitted,
    ReadCommittedLock,
    RepeatableRead,
    Serializable, // and HOLDLOCK
    UpdLock,
    XLock,
    RowLock,
    PagLock,
    TabLock,
    TabLockX,
    ReadPast,
    NoWait,
    ScrollLocks, // the reference is read by a SCROLL_LOCKS cursor
    WriteTarget, // the reference is the target of INSERT, UPDATE, DELETE, MERGE or COPY FROM
};

class HintSet {
public:
    constexpr HintSet() = default;
    constexpr explicit HintSet(std::uint32_t bits) : bits_(bits) {}
    constexpr HintSet(std::initializer_list<Hint> hints) {
        for (const Hint hint : hints)
            bits_ |= 1U << static_cast<unsigned>(hint);
    }

    constexpr std::uint32_t bits() const { return bits_; }
    constexpr bool empty() const { return bits_ == 0; }
    constexpr bool has(Hint hint) const { return has_any({hint}); }
    constexpr bool has_any(HintSet others) const { return (bits_ & others.bits_) != 0; }
    constexpr HintSet without(HintSet others) const { return HintSet(bits_ & ~others.bits_); }
    constexpr HintSet operator|(HintSet others) const { return HintSet(bits_ | others.bits_); }
    constexpr HintSet operator&(HintSet others) const { return HintSet(bits_ & others.bits_); }
    constexpr HintSet& operator|=(HintSet others) { return *this = *this | others; }
    constexpr bool operator==(HintSet others) const { return bits_ == others.bits_; }

private:
    std::uint32_t bits_ = 0;
};

// The name that a user writes; null for WriteTarget, which nobody writes.
constexpr const char* hint_name(Hint hint) {
    constexpr std::array<const char*, 15> names = {
        "NOLOCK",  "READCOMMITTED", "READCOMMITTEDLOCK", "REPEATABLEREAD", "SERIALIZABLE", "UPDLOCK", "XLOCK",
        "ROWLOCK", "PAGLOCK",       "TABLOCK",           "TABLOCKX",       "READPAST",     "NOWAIT",  "SCROLL_LOCKS"};
    return names[static_cast<std::size_t>(hint)];
}

// A range table entry has no room for extensions, so the hints lie in a field that only references to a WITH query use.
// PostgreSQL copies it with the entry: into cached queries and plans, from a parent to its partitions, and from a view
// to the subquery that replaces it. It is not written to stored definitions.
inline HintSet hints_of(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_CTE ? HintSet{} : HintSet(entry->ctelevelsup);
}

inline void set_hints(RangeTblEntry* entry, HintSet hints) {
    Assert(entry->rtekind != RTE_CTE);
    entry->ctelevelsup = hints.bits();
}

} // namespace mssql_locks
