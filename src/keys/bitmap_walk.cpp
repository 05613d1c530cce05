#include "mssql_locks/keys/bitmap_walk.hpp"

extern "C" {
#include "utils/spccache.h"
}

namespace mssql_locks {

void BitmapWalk::start() {
    finish();
    bitmap_ = maker_.make_bitmap();
    pages_.open(bitmap_);
    longest_lead_ = get_tablespace_io_concurrency(rows_.reader().table()->rd_rel->reltablespace);
    if (longest_lead_ > 0)
        pages_ahead_.open(bitmap_);
    waits_at_start_ = rows_.waits();
    position_ = count_ = lead_ = 0;
    page_count_ = 0;
}

void BitmapWalk::finish() {
    pages_.close();
    pages_ahead_.close();
    if (bitmap_ != nullptr)
        tbm_free(std::exchange(bitmap_, nullptr));
    newcomers_.clear();
}

void BitmapWalk::list(compat::BitmapCursor& offered) {
    VersionReader& reader = rows_.reader();
    page_ = offered.page();
    position_ = 0;
    const auto read = [&](const OffsetNumber* entries, int count) {
        return reader.read_entries(page_, entries, count, offsets_.data());
    };
    count_ = offered.offers_whole_page() ? reader.read_page(page_, nullptr, VersionReader::Newer::All, offsets_.data())
                                         : offered.with_offsets(read);
}

// The lead grows by a page for each that is read, so a scan that stops early has asked for little.
void BitmapWalk::read_ahead() {
    for (int steps = lead_-- < longest_lead_ ? 2 : 1; pages_ahead_.is_open() && steps > 0; --steps, ++lead_) {
        if (!pages_ahead_.next())
            pages_ahead_.close();
        else if (pages_ahead_.page() != page_ && exists(pages_ahead_))
            PrefetchBuffer(rows_.reader().table(), MAIN_FORKNUM, pages_ahead_.page());
    }
}

// BRIN offers whole ranges of pages, also beyond the table's end.
bool BitmapWalk::exists(const compat::BitmapCursor& offered) {
    if (!offered.offers_whole_page())
        return true;
    if (page_count_ == 0)
        page_count_ = RelationGetNumberOfBlocks(rows_.reader().table());
    return offered.page() < page_count_;
}

bool BitmapWalk::turn_page() {
    for (position_ = count_ = 0; count_ == 0;) {
        CHECK_FOR_INTERRUPTS();
        if (!pages_.next()) {
            end_pages();
            return false;
        }
        is_exact_ = page_is_exact_ = !pages_.needs_recheck();
        if (exists(pages_))
            list(pages_);
        read_ahead();
    }
    for (int i = 0; i < count_; ++i)
        pgstat_count_heap_fetch(rows_.reader().table());
    return true;
}

bool BitmapWalk::visit(OffsetNumber listed) {
    Version version;
    if (!read_listed(listed, version))
        return false;
    if (!version.in_snapshot) {
        if (rows_.policy().visibility != Visibility::Versioned)
            newcomers_.put_aside(version);
        return false;
    }
    if (!resolve(version)) {
        newcomers_.pass_over(version);
        return false;
    }
    is_exact_ = page_is_exact_ && ItemPointerEquals(&rows_.slot()->tts_tid, &version.tid);
    return true;
}

// Shows every version of the bitmap that may be new or touched.
template <class Visit>
void BitmapWalk::for_each_unsettled(TIDBitmap* bitmap, Visit visit) {
    compat::BitmapCursor pages;
    for (pages.open(bitmap); pages.next();) {
        CHECK_FOR_INTERRUPTS();
        if (!exists(pages) || rows_.reader().is_all_visible(pages.page()))
            continue;
        for (list(pages); position_ < count_; ++position_) {
            if (Version version; read_listed(offsets_[position_], version))
                visit(version);
        }
    }
    pages.close();
}

void BitmapWalk::end_pages() {
    pages_.close();
    // Whoever we waited for may have gone on to put rows in, such as the one that it had deleted.
    if (rows_.waits() != waits_at_start_) {
        TIDBitmap* later = maker_.make_bitmap();
        page_count_ = 0;
        for_each_unsettled(later, [this](const Version& version) {
            if (!version.in_snapshot)
                newcomers_.put_aside(version);
        });
        tbm_free(later);
    }
    if (newcomers_.needs_census()) {
        newcomers_.begin_census();
        for_each_unsettled(bitmap_, [this](const Version& version) { newcomers_.count(version); });
    }
}

bool BitmapWalk::next_newcomer() {
    is_exact_ = false;
    for (Version version; newcomers_.next(version);) {
        if (resolve(version)) {
            newcomers_.note_returned(version);
            return true;
        }
    }
    return false;
}

} // namespace mssql_locks
