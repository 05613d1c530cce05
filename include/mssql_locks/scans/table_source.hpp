// All the rows of a table, in the order of its key or of its pages.
#pragma once

#include "mssql_locks/keys/heap_walk.hpp"
#include "mssql_locks/scans/index_source.hpp"

namespace mssql_locks {

// What the processes of a parallel scan share. Their snapshot follows it.
struct SharedScan {
    // Gaps are guarded in key order, which only one process can keep.
    enum class Manner : std::uint8_t { ByPage, UnderTableLock, ByOne };

    PageSupply pages;
    Manner manner;
    std::atomic<bool> is_taken; // by that one

    char* snapshot() { return reinterpret_cast<char*>(this) + MAXALIGN(sizeof(SharedScan)); }
};

// A table that has a clustered index is read in key order if it is small or for as long as gaps
// must be guarded.
class TableSource final : public RowSource {
public:
    explicit TableSource(const SourceSetting& setting);

    // For the leader of a parallel scan, in this order; the last again for each rescan.
    Size prepare_to_share();
    void share(SharedScan& shared);
    void restart_shared();
    // For a worker.
    void join(SharedScan& shared);

    void start() override;
    bool next() override { return likely(way_ == Way::ByPage) ? by_page_->next() : next_by_key(); }
    void close() override;

private:
    enum class Way : std::uint8_t {
        ByPage,
        ByKey,
        ByKeyUntilCovered, // and then by page, without the rows that it has had
        Nothing,           // another process reads them all
    };

    bool guards_gaps() const {
        return rows_.policy().range_mode != Mode::Null && rows_.need() != RowLocker::Need::None;
    }
    bool try_to_lock_table();
    void start_by_key(Way way);
    void start_by_page();
    bool next_by_key();

    CustomScanState* node_;
    ScanPlan plan_;
    RowLocker& rows_;
    Way way_ = Way::Nothing;
    IndexSource* by_key_ = nullptr;
    HeapWalk* by_page_ = nullptr;
    Relation primary_index_ = nullptr; // for the walk by page
    SharedScan* shared_ = nullptr;
    ContextArray<ItemPointerData> returned_;
};

} // namespace mssql_locks
