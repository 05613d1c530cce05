// Walks a B-tree's leaf entries in either direction from any position.
//
// PostgreSQL's own scan cannot resume after a given key, stops short of the key beyond a range, and keeps its page
// pinned. This one works from a copy of the page and holds nothing. So an entry may be stale, and its heap slot even be
// reused: the caller must check the key of any version that is not in its snapshot.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/row_keys.hpp"

namespace mssql_locks {

// The place before, or after, all the entries that begin with some values.
class Position {
public:
    explicit Position(Relation index);

    // `compare` orders the column's type against the value's; null means that they are the same.
    void set_column(int column, Datum value, bool is_null, FmgrInfo* compare = nullptr);
    void set_extent(int columns, bool after);
    void set(const KeyValues& key, bool after);

    bool follows(Page page, OffsetNumber entry) const {
        const int32 order = _bt_compare(index_, key_, page, entry);
        return order > 0 || (order == 0 && key_->nextkey);
    }

    BTScanInsert key() const { return key_; }

private:
    Relation index_;
    BTScanInsert key_;
};

class LeafCursor {
public:
    explicit LeafCursor(Relation index);

    // From now on, leaves each page's pin there, for its owner to release at will. VACUUM removes no entry from a
    // pinned page, so while it lasts no entry is stale.
    void leave_pins_in(Buffer& pin) { pin_ = &pin; }

    // To a caller that wants nothing beyond the limit, the entries may seem to end there. That spares copying the page.
    enum class Reach : std::uint8_t { ToLimit, Beyond };

    // Goes to the first entry from `start`. The limit, if there is one, must stay as it is until the next seek.
    void seek(const Position& start, const Position* limit, bool backward, Reach reach = Reach::Beyond);

    bool has_entry() const { return has_entry_; }
    bool is_past_limit() const;
    IndexTuple entry() const { return entry_; }

    // An entry may list several TIDs.
    const ItemPointerData& tid() const { return *tid_; }

    // Goes to the next TID, noting whether all that this one leads to is dead. Returns whether it left the entry.
    bool advance(bool tid_was_dead);
    void skip_entry();

    // The next TID, if that is on this page, within the limit and not marked dead.
    const ItemPointerData* peek() const {
        if (tids_left_ != 0)
            return tid_ + step();
        const int next = offset_ + step();
        if (next < first_offset_ || next > last_offset_ || ItemIdIsDead(PageGetItemId(page_, next)) ||
            (!page_is_within_limit_ && limit_->follows(page_, next) == backward_))
            return nullptr;
        return first_tid_of(entry_at(next));
    }

    bool is_at_last_tid() const { return tids_left_ == 0; }

    // Null if that is beyond this page.
    IndexTuple entry_ahead(int distance) const {
        const int ahead = offset_ + step() * distance;
        return ahead < first_offset_ || ahead > last_offset_ ? nullptr : entry_at(ahead);
    }

    // Calls visit(tid) for those that follow on this page, until it returns false.
    template <class Visit>
    void preview(Visit visit) const {
        const ItemPointerData* tid = tid_;
        for (int distance = 1, left = tids_left_;; ++distance) {
            for (; left != 0; --left) {
                if (!visit(*(tid += step())))
                    return;
            }
            IndexTuple ahead = entry_ahead(distance);
            if (ahead == nullptr || !visit(*(tid = first_tid_of(ahead))))
                return;
            left = tid_count_of(ahead) - 1;
        }
    }

    void step_to_peeked() {
        if (!step_within_entry()) {
            offset_ += step();
            enter_entry();
        }
    }

    void step_to_last_tid() { tid_ += step() * std::exchange(tids_left_, 0); }

    // Marks the entries found dead, so that later scans pass them by.
    void flush();

private:
    IndexTuple entry_at(int offset) const {
        return reinterpret_cast<IndexTuple>(PageGetItem(page_, PageGetItemId(page_, offset)));
    }

    int step() const { return backward_ ? -1 : 1; }

    static int tid_count_of(IndexTuple of) { return BTreeTupleIsPosting(of) ? BTreeTupleGetNPosting(of) : 1; }

    const ItemPointerData* first_tid_of(IndexTuple of) const {
        return BTreeTupleIsPosting(of) ? BTreeTupleGetPostingN(of, backward_ ? tid_count_of(of) - 1 : 0) : &of->t_tid;
    }

    void enter_entry() {
        entry_ = entry_at(offset_);
        tid_ = first_tid_of(entry_);
        tids_left_ = tid_count_of(entry_) - 1;
    }

    bool step_within_entry() {
        if (tids_left_ == 0)
            return false;
        --tids_left_;
        tid_ += step();
        return true;
    }

    // Room for the entries of a short range.
    static constexpr int kExcerptEntries = 12;
    static constexpr Size kExcerptBytes = 512;

    bool copy_excerpt(Buffer buffer, int offset);
    void copy_page(Buffer buffer);
    void let_go_of(Buffer buffer);
    bool step_right();
    bool step_left();
    void settle_on_entry();

    Relation index_;
    MemoryContext home_;
    Page page_ = nullptr; // one of the next two
    Page whole_page_ = nullptr;
    Page excerpt_ = nullptr;
    int entries_left_out_ = 0; // before an excerpt
    Buffer* pin_ = nullptr;
    BlockNumber block_ = InvalidBlockNumber;
    XLogRecPtr page_lsn_ = InvalidXLogRecPtr;
    const Position* limit_ = nullptr;
    int first_offset_ = 0;
    int last_offset_ = 0;
    int offset_ = 0;
    IndexTuple entry_ = nullptr; // at that offset
    const ItemPointerData* tid_ = nullptr;
    int tids_left_ = 0; // in the entry, after that one
    bool backward_ = false;
    bool has_entry_ = false;
    bool page_is_within_limit_ = false;
    bool entry_is_dead_ = true;
    bool trusts_dead_marks_;
    bool has_new_dead_marks_ = false;
};

// The values point into the entry.
inline void read_entry_values(Relation index, IndexTuple entry, KeyValues& key) {
    for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); ++i)
        key.values[i] = index_getattr(entry, i + 1, RelationGetDescr(index), &key.nulls[i]);
}

} // namespace mssql_locks
