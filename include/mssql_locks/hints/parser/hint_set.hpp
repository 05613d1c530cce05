// The table hints of one table reference, and which of them go together.
#pragma once

#include <array>
#include <cstdint>
#include <initializer_list>
#include <optional>

namespace mssql_locks {

enum class Hint : std::uint8_t {
    ReadUncommitted, // and NOLOCK, whose name is a macro of PostgreSQL's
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

// The name that a user writes.
constexpr const char* hint_name(Hint hint) {
    constexpr std::array<const char*, 14> names = {
        "NOLOCK",  "READCOMMITTED", "READCOMMITTEDLOCK", "REPEATABLEREAD", "SERIALIZABLE", "UPDLOCK", "XLOCK",
        "ROWLOCK", "PAGLOCK",       "TABLOCK",           "TABLOCKX",       "READPAST",     "NOWAIT",  "SCROLL_LOCKS"};
    return names[static_cast<std::size_t>(hint)];
}

struct HintConflict {
    Hint first;
    Hint second;
};

// Two hints of the set that SQL Server refuses to combine.
std::optional<HintConflict> find_conflict(HintSet hints);

} // namespace mssql_locks
