#include "mssql_locks/scans/table_source.hpp"

#include "mssql_locks/backend/settings.hpp"

namespace mssql_locks {

namespace {

constexpr BlockNumber kSmallTablePages = 16;

} // namespace

TableSource::TableSource(const SourceSetting& setting)
    : node_(setting.node), plan_(setting.plan), rows_(setting.rows) {}

// The lock that escalation would soon try for. Like that, it never waits.
bool TableSource::try_to_lock_table() {
    const TableInfo& table = rows_.keys().table();
    if (table.options.escalation == Escalation::Disable ||
        rows_.reader().table()->rd_rel->reltuples < static_cast<float>(settings.escalation_threshold))
        return false;
    return try_lock({table.has_partition_lock() ? table.partition_path() : table.table_path(),
                     rows_.policy().row_mode == Mode::S ? Mode::S : Mode::X})
        .granted();
}

Size TableSource::prepare_to_share() {
    if (guards_gaps() && try_to_lock_table())
        rows_.note_table_lock();
    rows_.refresh_snapshot();
    return MAXALIGN(sizeof(SharedScan)) + EstimateSnapshotSpace(rows_.reader().snapshot());
}

void TableSource::share(SharedScan& shared) {
    using Manner = SharedScan::Manner;
    shared_ = new (&shared) SharedScan{{},
                                       guards_gaps()                           ? Manner::ByOne
                                       : rows_.need() == RowLocker::Need::None ? Manner::UnderTableLock
                                                                               : Manner::ByPage,
                                       false};
    SerializeSnapshot(rows_.reader().snapshot(), shared.snapshot());
    restart_shared();
}

void TableSource::restart_shared() {
    shared_->pages.start(RelationGetNumberOfBlocks(rows_.reader().table()));
    shared_->is_taken = false;
}

// All start from one snapshot, so each row has one starting place among them all.
void TableSource::join(SharedScan& shared) {
    shared_ = &shared;
    rows_.reader().set_snapshot(RestoreSnapshot(shared.snapshot()));
    if (shared.manner == SharedScan::Manner::UnderTableLock)
        rows_.note_table_lock();
}

void TableSource::start_by_key(Way way) {
    if (by_key_ == nullptr)
        by_key_ = make_in_context<IndexSource>(SourceSetting{node_, plan_, rows_}, *rows_.keys().table().primary);
    by_key_->start();
    returned_.clear();
    way_ = way;
}

void TableSource::start_by_page() {
    const bool is_shared = shared_ != nullptr && shared_->manner != SharedScan::Manner::ByOne;
    if (by_page_ == nullptr) {
        const IndexDefinition* primary = rows_.keys().table().row_key();
        KeyVersions* keys = nullptr;
        if (primary != nullptr && rows_.policy().visibility == Visibility::Current && !rows_.policy().finds_conflicts) {
            primary_index_ = index_open(primary->oid, AccessShareLock);
            keys = make_in_context<KeyVersions>(rows_.reader().table(), primary_index_, rows_.keys());
        }
        by_page_ = make_in_context<HeapWalk>(rows_, keys);
    }
    if (!is_shared)
        rows_.refresh_snapshot();
    by_page_->start(is_shared ? &shared_->pages : nullptr);
    way_ = Way::ByPage;
}

void TableSource::start() {
    const bool is_by_one = shared_ != nullptr && shared_->manner == SharedScan::Manner::ByOne;
    const bool may_go_by_key = rows_.keys().table().primary != nullptr && (shared_ == nullptr || is_by_one);
    if (is_by_one && shared_->is_taken.exchange(true))
        way_ = Way::Nothing;
    else if (may_go_by_key && RelationGetNumberOfBlocks(rows_.reader().table()) <= kSmallTablePages)
        start_by_key(Way::ByKey);
    else if (may_go_by_key && guards_gaps())
        start_by_key(Way::ByKeyUntilCovered);
    else
        start_by_page();
}

// The rows that it has had are locked, so they stay where they are.
bool TableSource::next_by_key() {
    if (way_ == Way::ByKeyUntilCovered && !guards_gaps()) {
        std::sort(returned_.begin(), returned_.end(), precedes);
        start_by_page();
        by_page_->leave_out(returned_);
        return by_page_->next();
    }
    if (way_ == Way::Nothing || !by_key_->next())
        return false;
    if (way_ == Way::ByKeyUntilCovered) {
        returned_.push_back(rows_.slot()->tts_tid);
        if (2 * returned_.size() * sizeof(ItemPointerData) > static_cast<std::size_t>(work_mem) * 1024)
            way_ = Way::ByKey;
    }
    return true;
}

void TableSource::close() {
    if (by_key_ != nullptr)
        by_key_->close();
    if (primary_index_ != nullptr)
        index_close(primary_index_, NoLock);
}

} // namespace mssql_locks
