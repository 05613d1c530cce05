// Reads a table's rows in the order of its pages.
//
// Each row is reached from one version: the one in the snapshot or, for a newer row, the first. So it is met once,
// wherever updates put it.
#pragma once

#include "mssql_locks/keys/index_walk.hpp"

namespace mssql_locks {

// Looks rows up again by their primary key.
class KeyProbe {
public:
    KeyProbe(Relation primary_index, RowLocker& rows);

    // Replaces the version in the RowLocker's slot by the row that now has its key, if any has.
    bool find();

private:
    RowLocker& rows_;
    const IndexDefinition& primary_;
    MemoryContext scratch_;
    ScanKey keys_;
    KeyRanges ranges_;
    IndexWalk walk_;
};

class HeapWalk {
public:
    // With a probe, a row is its key: the walk meets each key that is in the snapshot once, even if its row is deleted
    // and inserted again, and meets no other.
    explicit HeapWalk(RowLocker& rows, KeyProbe* probe = nullptr) : rows_(rows), probe_(probe) {}

    void start();

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next() {
        while (position_ < count_ || turn_page()) {
            const OffsetNumber listed = offsets_[position_++];
            if (((listed & VersionReader::kNewRow) == 0 && rows_.resolve_untouched(page_, listed)) || visit(listed))
                return true;
        }
        return false;
    }

private:
    bool turn_page();
    bool visit(OffsetNumber listed);

    RowLocker& rows_;
    KeyProbe* probe_;
    BufferAccessStrategy strategy_ = nullptr;
    BlockNumber page_count_ = 0;
    BlockNumber next_page_ = 0;
    BlockNumber page_ = InvalidBlockNumber;
    std::uint64_t waits_at_count_ = 0;
    int position_ = 0;
    int count_ = 0;
    std::array<OffsetNumber, MaxHeapTuplesPerPage> offsets_{};
};

} // namespace mssql_locks
