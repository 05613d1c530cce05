#include "mssql_locks/keys/heap_walk.hpp"

namespace mssql_locks {

// Runs are long enough for the system to read ahead, and shorten so that workers end together.
bool PageSupply::take(BlockNumber& first, BlockNumber& end) {
    constexpr BlockNumber kLongestRun = 64;
    BlockNumber next = next_;
    BlockNumber after = 0;
    do {
        const BlockNumber count = count_;
        if (next >= count)
            return false;
        after = next + std::clamp((count - next) / kLongestRun, BlockNumber{1}, kLongestRun);
    } while (!next_.compare_exchange_weak(next, after));
    first = next;
    end = after;
    return true;
}

void PageSupply::extend(BlockNumber page_count) {
    for (BlockNumber count = count_; count < page_count && !count_.compare_exchange_weak(count, page_count);)
        continue;
}

void HeapWalk::start(PageSupply* shared) {
    Relation table = rows_.reader().table();
    const BlockNumber page_count = RelationGetNumberOfBlocks(table);
    pgstat_count_heap_scan(table);
    own_pages_.start(page_count);
    pages_ = shared != nullptr ? shared : &own_pages_;
    next_page_ = end_page_ = position_ = count_ = 0;
    last_page_ = MaxBlockNumber;
    waits_at_count_ = rows_.waits();
    heirs_.clear();
    left_out_ = left_out_end_ = nullptr;
    // As PostgreSQL's own scan does, so that a large table does not flush the cache.
    if (strategy_ == nullptr && !RelationUsesLocalBuffers(table) && page_count > static_cast<BlockNumber>(NBuffers) / 4)
        strategy_ = GetAccessStrategy(BAS_BULKREAD);
}

void HeapWalk::start_within(BlockNumber first, BlockNumber last) {
    start();
    own_pages_.start(RelationGetNumberOfBlocks(rows_.reader().table()), first);
    last_page_ = last;
}

bool HeapWalk::take_page() {
    if (next_page_ == end_page_ && !pages_->take(next_page_, end_page_)) {
        // Whoever we waited for may have added pages.
        if (std::exchange(waits_at_count_, rows_.waits()) == rows_.waits())
            return false;
        pages_->extend(RelationGetNumberOfBlocks(rows_.reader().table()));
        if (!pages_->take(next_page_, end_page_))
            return false;
    }
    page_ = next_page_++;
    return page_ <= last_page_;
}

void HeapWalk::drop_left_out() {
    for (; left_out_ != left_out_end_ && ItemPointerGetBlockNumber(left_out_) == page_; ++left_out_)
        count_ = static_cast<int>(
            std::remove(offsets_.begin(), offsets_.begin() + count_, ItemPointerGetOffsetNumber(left_out_)) -
            offsets_.begin());
}

bool HeapWalk::turn_page() {
    VersionReader& reader = rows_.reader();
    const auto newer =
        rows_.policy().visibility == Visibility::Versioned ? VersionReader::Newer::None : VersionReader::Newer::NewRows;
    for (position_ = count_ = 0; count_ == 0;) {
        CHECK_FOR_INTERRUPTS();
        if (!take_page())
            return false;
        count_ = reader.read_page(page_, strategy_, newer, offsets_.data());
        drop_left_out();
    }
    // Despite its name, this is the counter of rows that scans have read.
    pgstat_count_index_tuples(reader.table(), count_);
    return true;
}

bool HeapWalk::next_heir() {
    while (has_heirs()) {
        Version heir = heirs_[heirs_.size() - 1];
        heirs_.truncate(heirs_.size() - 1);
        if (rows_.reader().reread(heir) && resolve(heir))
            return true;
    }
    return false;
}

bool HeapWalk::visit(OffsetNumber listed) {
    VersionReader& reader = rows_.reader();
    Version version;
    if (!read_listed(listed, version))
        return false;
    if (!version.in_snapshot)
        return !version.from_update && !(keys_ != nullptr && keys_->look_up(version, reader.snapshot(), nullptr)) &&
               resolve(version);

    const bool is_row = resolve(version);
    const bool is_same = is_row && ItemPointerEquals(&rows_.slot()->tts_tid, &version.tid);
    if (keys_ != nullptr && !is_same && reader.reread(version) && version.removed == Actor::Committed)
        keys_->look_up(version, reader.snapshot(), &heirs_);
    return is_row || next_heir();
}

} // namespace mssql_locks
