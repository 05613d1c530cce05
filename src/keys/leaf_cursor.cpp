#include "mssql_locks/keys/leaf_cursor.hpp"

namespace mssql_locks {

Position::Position(Relation index)
    : index_(index),
      key_(static_cast<BTScanInsert>(palloc0(offsetof(BTScanInsertData, scankeys) +
                                             IndexRelationGetNumberOfKeyAttributes(index) * sizeof(ScanKeyData)))) {
    _bt_metaversion(index, &key_->heapkeyspace, &key_->allequalimage);
}

void Position::set_column(int column, Datum value, bool is_null, FmgrInfo* compare) {
    const auto attribute = static_cast<AttrNumber>(column + 1);
    ScanKeyData& key = key_->scankeys[column];
    key.sk_flags = (is_null ? SK_ISNULL : 0) | (index_->rd_indoption[column] << SK_BT_INDOPTION_SHIFT);
    key.sk_attno = attribute;
    key.sk_collation = index_->rd_indcollation[column];
    key.sk_argument = value;
    if (compare == nullptr)
        compare = index_getprocinfo(index_, attribute, BTORDER_PROC);
    // Left alone if it is the same, since the function may have cached something in it.
    if (key.sk_func.fn_oid != compare->fn_oid)
        fmgr_info_copy(&key.sk_func, compare, GetMemoryChunkContext(key_));
}

void Position::set_extent(int columns, bool after) {
    key_->keysz = columns;
    key_->nextkey = after;
}

void Position::set(const KeyValues& key, bool after) {
    const int columns = IndexRelationGetNumberOfKeyAttributes(index_);
    for (int column = 0; column < columns; ++column)
        set_column(column, key.values[column], key.nulls[column]);
    set_extent(columns, after);
}

// A standby's snapshots may need entries that were dead on the primary.
LeafCursor::LeafCursor(Relation index)
    : index_(index), home_(CurrentMemoryContext), trusts_dead_marks_(!TransactionStartedDuringRecovery()) {}

// It comes locked.
void LeafCursor::let_go_of(Buffer buffer) {
    block_ = BufferGetBlockNumber(buffer);
    page_lsn_ = BufferGetLSNAtomic(buffer);
    _bt_unlockbuf(index_, buffer);
    if (pin_ != nullptr)
        std::swap(buffer, *pin_);
    if (BufferIsValid(buffer))
        ReleaseBuffer(buffer);
}

void LeafCursor::copy_page(Buffer buffer) {
    if (whole_page_ == nullptr)
        whole_page_ = static_cast<Page>(MemoryContextAlloc(home_, BLCKSZ));
    page_ = whole_page_;
    entries_left_out_ = 0;
    memcpy(page_, BufferGetPage(buffer), BLCKSZ);
    let_go_of(buffer);

    BTPageOpaque opaque = BTPageGetOpaque(page_);
    first_offset_ = P_FIRSTDATAKEY(opaque);
    last_offset_ = P_IGNORE(opaque) ? 0 : PageGetMaxOffsetNumber(page_);
    offset_ = backward_ ? last_offset_ : first_offset_;
    page_is_within_limit_ = limit_ == nullptr || first_offset_ > last_offset_ ||
                            limit_->follows(page_, backward_ ? first_offset_ : last_offset_) != backward_;
}

// Makes a small page of the entries from this one to the limit, if the limit is on this page and they are few.
bool LeafCursor::copy_excerpt(Buffer buffer, int offset) {
    Page page = BufferGetPage(buffer);
    const int first = P_FIRSTDATAKEY(BTPageGetOpaque(page));
    const int last = PageGetMaxOffsetNumber(page);
    Size end = MAXALIGN(SizeOfPageHeaderData + kExcerptEntries * sizeof(ItemIdData));
    int count = 0;
    for (int at = offset, bytes = 0;; at += step(), ++count) {
        if (at < first || at > last)
            return false;
        if (limit_->follows(page, at) == backward_)
            break;
        bytes += MAXALIGN(ItemIdGetLength(PageGetItemId(page, at)));
        if (count == kExcerptEntries || end + bytes > kExcerptBytes)
            return false;
    }

    if (excerpt_ == nullptr)
        excerpt_ = static_cast<Page>(MemoryContextAlloc(home_, kExcerptBytes));
    page_ = excerpt_;
    entries_left_out_ = backward_ ? offset - count : offset - 1;
    for (int at = 1; at <= count; ++at) {
        ItemId item = PageGetItemId(page_, at);
        *item = *PageGetItemId(page, entries_left_out_ + at);
        memcpy(page_ + end, PageGetItem(page, item), ItemIdGetLength(item));
        item->lp_off = end;
        end += MAXALIGN(ItemIdGetLength(item));
    }
    let_go_of(buffer);
    first_offset_ = 1;
    last_offset_ = count;
    offset_ = backward_ ? last_offset_ : first_offset_;
    page_is_within_limit_ = true;
    return true;
}

void LeafCursor::seek(const Position& start, const Position* limit, bool backward, Reach reach) {
    flush();
    limit_ = limit;
    backward_ = backward;
    has_entry_ = false;
    const Buffer leaf = compat::search_btree(index_, start.key());
    if (!BufferIsValid(leaf))
        return;

    Page page = BufferGetPage(leaf);
    int low = P_FIRSTDATAKEY(BTPageGetOpaque(page));
    for (int high = PageGetMaxOffsetNumber(page) + 1; low < high;) {
        const int middle = (low + high) / 2;
        if (start.follows(page, middle))
            low = middle + 1;
        else
            high = middle;
    }
    const int offset = backward ? low - 1 : low;
    if (reach == Reach::Beyond || !copy_excerpt(leaf, offset)) {
        copy_page(leaf);
        offset_ = offset;
    }
    settle_on_entry();
}

// The copy's link skips any page split off since, which holds only what we have seen and what is newer than our look.
// The snapshot keeps a deleted page from being reused.
bool LeafCursor::step_right() {
    const BlockNumber right = BTPageGetOpaque(page_)->btpo_next;
    if (right == P_NONE)
        return false;
    copy_page(_bt_getbuf(index_, right, BT_READ));
    return true;
}

// The left page may split or go while we move to it, so it counts only if it still points back.
bool LeafCursor::step_left() {
    for (BlockNumber origin = block_;;) {
        CHECK_FOR_INTERRUPTS();
        Buffer buffer = _bt_getbuf(index_, origin, BT_READ);
        const BTPageOpaqueData links = *BTPageGetOpaque(BufferGetPage(buffer));
        _bt_relbuf(index_, buffer);
        if (P_ISDELETED(&links)) {
            origin = links.btpo_next;
            continue;
        }
        if (P_LEFTMOST(&links))
            return false;
        buffer = _bt_getbuf(index_, links.btpo_prev, BT_READ);
        BTPageOpaque left = BTPageGetOpaque(BufferGetPage(buffer));
        if (!P_ISDELETED(left) && left->btpo_next == origin) {
            copy_page(buffer);
            return true;
        }
        _bt_relbuf(index_, buffer);
    }
}

void LeafCursor::settle_on_entry() {
    entry_is_dead_ = true;
    for (;;) {
        for (; offset_ >= first_offset_ && offset_ <= last_offset_; offset_ += step()) {
            if (!trusts_dead_marks_ || !ItemIdIsDead(PageGetItemId(page_, offset_))) {
                has_entry_ = true;
                enter_entry();
                return;
            }
        }
        CHECK_FOR_INTERRUPTS();
        flush();
        if (page_ == excerpt_ || !(backward_ ? step_left() : step_right())) {
            has_entry_ = false;
            return;
        }
    }
}

bool LeafCursor::is_past_limit() const {
    return !page_is_within_limit_ && limit_->follows(page_, offset_) == backward_;
}

bool LeafCursor::advance(bool tid_was_dead) {
    entry_is_dead_ = entry_is_dead_ && tid_was_dead;
    if (step_within_entry())
        return false;
    if (entry_is_dead_ && trusts_dead_marks_) {
        ItemIdMarkDead(PageGetItemId(page_, offset_));
        has_new_dead_marks_ = true;
    }
    skip_entry();
    return true;
}

void LeafCursor::skip_entry() {
    offset_ += step();
    settle_on_entry();
}

// As in _bt_killitems(), an unchanged LSN shows that the offsets still mean the same entries.
void LeafCursor::flush() {
    if (!std::exchange(has_new_dead_marks_, false) || !RelationNeedsWAL(index_))
        return;
    const Buffer buffer = _bt_getbuf(index_, block_, BT_READ);
    if (BufferGetLSNAtomic(buffer) == page_lsn_) {
        Page page = BufferGetPage(buffer);
        for (int offset = first_offset_; offset <= last_offset_; ++offset) {
            if (ItemIdIsDead(PageGetItemId(page_, offset)))
                ItemIdMarkDead(PageGetItemId(page, entries_left_out_ + offset));
        }
        BTPageGetOpaque(page)->btpo_flags |= BTP_HAS_GARBAGE;
        MarkBufferDirtyHint(buffer, true);
    }
    _bt_relbuf(index_, buffer);
}

} // namespace mssql_locks
