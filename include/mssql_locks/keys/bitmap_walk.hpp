// Reads the rows that any indexes have offered in a bitmap, in the order of their pages.
//
// The bitmap is made after the snapshot, so it has the snapshot's version of every row that qualified then, and every
// change that was already in the indexes. newcomers.hpp sees to it that each row is met once. It guards no gap.
#pragma once

#include "mssql_locks/keys/newcomers.hpp"
#include "mssql_locks/keys/page_walk.hpp"

namespace mssql_locks {

class BitmapMaker {
public:
    // Looks at the indexes as they are now.
    virtual TIDBitmap* make_bitmap() = 0;

protected:
    ~BitmapMaker() = default;
};

class BitmapWalk : PageWalk<BitmapWalk> {
public:
    BitmapWalk(RowLocker& rows, BitmapMaker& maker) : PageWalk(rows), maker_(maker), newcomers_(rows.reader()) {}

    void start();
    void finish();

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next() {
        is_exact_ = page_is_exact_;
        return (pages_.is_open() && next_listed()) || next_newcomer();
    }

    // Otherwise the caller must test the indexes' conditions on that row.
    bool is_exact() const { return is_exact_; }

private:
    friend PageWalk;

    bool exists(const compat::BitmapCursor& offered);
    void list(compat::BitmapCursor& offered);
    void read_ahead();
    bool turn_page();
    bool visit(OffsetNumber listed);
    template <class Visit>
    void for_each_unsettled(TIDBitmap* bitmap, Visit visit);
    void end_pages();
    bool next_newcomer();

    BitmapMaker& maker_;
    Newcomers newcomers_;
    TIDBitmap* bitmap_ = nullptr;
    compat::BitmapCursor pages_; // closed once they have all been read
    compat::BitmapCursor pages_ahead_;
    BlockNumber page_count_ = 0; // 0 until it is needed
    int lead_ = 0;               // of the one over the other
    int longest_lead_ = 0;
    std::uint64_t waits_at_start_ = 0;
    bool page_is_exact_ = false;
    bool is_exact_ = false;
};

} // namespace mssql_locks
