// Reads a table's rows in the order of its pages, alone or beside parallel workers.
//
// Each row is reached from one version: the one in the snapshot or, for a newer row, the first. So it is met once,
// wherever updates put it.
//
// A scan in key order also meets each key once, even if its row is deleted and inserted again. So here a new row whose
// key is in the snapshot is not reached from its own page, but from the version that had the key.
#pragma once

#include "mssql_locks/keys/key_versions.hpp"
#include "mssql_locks/keys/page_walk.hpp"

#include <atomic>

namespace mssql_locks {

// Hands out a table's pages, each once.
class PageSupply {
public:
    void start(BlockNumber page_count, BlockNumber first = 0) {
        next_ = first;
        count_ = page_count;
    }

    // Takes some pages that follow each other. False if none is left.
    bool take(BlockNumber& first, BlockNumber& end);
    void extend(BlockNumber page_count);

private:
    std::atomic<BlockNumber> next_{0};
    std::atomic<BlockNumber> count_{0};
};

class HeapWalk : PageWalk<HeapWalk> {
public:
    // `keys` may be null, if the table has no primary key or the scan minds no newer rows.
    HeapWalk(RowLocker& rows, KeyVersions* keys) : PageWalk(rows), keys_(keys) {}

    // A supply that is given has been started.
    void start(PageSupply* shared = nullptr);
    // Reads only the pages from `first` to `last`.
    void start_within(BlockNumber first, BlockNumber last);

    // The scan has had the rows with these versions, which it has locked. They are in order, and must stay.
    void leave_out(const ContextArray<ItemPointerData>& versions) {
        left_out_ = versions.begin();
        left_out_end_ = versions.end();
    }

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next() { return (unlikely(has_heirs()) && next_heir()) || next_listed(); }

private:
    friend PageWalk;

    bool has_heirs() const { return !heirs_.empty(); }
    bool next_heir();
    bool take_page();
    void drop_left_out();
    bool turn_page();
    bool visit(OffsetNumber listed);

    KeyVersions* keys_;
    BufferAccessStrategy strategy_ = nullptr;
    PageSupply own_pages_;
    PageSupply* pages_ = &own_pages_;
    BlockNumber last_page_ = MaxBlockNumber;
    BlockNumber next_page_ = 0;
    BlockNumber end_page_ = 0;
    std::uint64_t waits_at_count_ = 0;
    ContextArray<Version> heirs_; // new rows with the key of the version that was visited last
    const ItemPointerData* left_out_ = nullptr;
    const ItemPointerData* left_out_end_ = nullptr;
};

} // namespace mssql_locks
