#include "mssql_locks/hints/parser/hint_set.hpp"

namespace mssql_locks {

namespace {

// A reference may have one hint from each group.
constexpr std::array<HintSet, 4> kExclusiveGroups = {{
    {Hint::ReadUncommitted, Hint::ReadCommitted, Hint::ReadCommittedLock, Hint::RepeatableRead, Hint::Serializable},
    {Hint::ReadUncommitted, Hint::RowLock, Hint::PagLock, Hint::TabLock, Hint::TabLockX},
    {Hint::ReadUncommitted, Hint::UpdLock, Hint::XLock},
    {Hint::ReadUncommitted, Hint::ScrollLocks},
}};

Hint first_of(HintSet hints) {
    return static_cast<Hint>(__builtin_ctz(hints.bits()));
}

} // namespace

std::optional<HintConflict> find_conflict(HintSet hints) {
    for (const HintSet group : kExclusiveGroups) {
        const HintSet members = hints & group;
        if (members.empty())
            continue;
        if (const HintSet others = members.without({first_of(members)}); !others.empty())
            return HintConflict{first_of(members), first_of(others)};
    }
    return std::nullopt;
}

} // namespace mssql_locks
