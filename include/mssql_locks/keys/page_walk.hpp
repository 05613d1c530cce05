// What the walks that go page by page share: a list of the versions on the page that they start from.
#pragma once

#include "mssql_locks/keys/row_locker.hpp"

namespace mssql_locks {

// Walk has turn_page(), which lists another page or returns false, and visit(), for what a glance cannot settle.
template <class Walk>
class PageWalk {
protected:
    explicit PageWalk(RowLocker& rows) : rows_(rows) {}

    bool next_listed() {
        Walk& walk = static_cast<Walk&>(*this);
        while (position_ < count_ || walk.turn_page()) {
            const OffsetNumber listed = offsets_[position_++];
            const Glance glance =
                (listed & VersionReader::kNewer) == 0 ? rows_.glance(page_, listed) : Glance::NeedsResolving;
            if (likely(glance == Glance::Row) || (glance == Glance::NeedsResolving && walk.visit(listed)))
                return true;
        }
        return false;
    }

    // A newer version can be rolled back, and its place be taken, after the page was listed.
    bool read_listed(OffsetNumber listed, Version& version) {
        ItemPointerData tid;
        ItemPointerSet(&tid, page_, listed & ~VersionReader::kNewer);
        return rows_.reader().read(tid, version) && (version.in_snapshot || !version.is_own());
    }

    bool resolve(const Version& version) {
        if (rows_.resolve(version, nullptr) == Resolution::Row)
            return true;
        rows_.pins().reject();
        return false;
    }

    RowLocker& rows_;
    BlockNumber page_ = InvalidBlockNumber;
    int position_ = 0;
    int count_ = 0;
    std::array<OffsetNumber, MaxHeapTuplesPerPage> offsets_{};
};

} // namespace mssql_locks
