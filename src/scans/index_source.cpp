#include "mssql_locks/scans/index_source.hpp"

extern "C" {
#include "optimizer/cost.h"
}

namespace mssql_locks {

IndexSource::IndexSource(const SourceSetting& setting, const IndexDefinition& definition)
    : node_(setting.state()), rows_(setting.rows), index_(index_open(definition.oid, AccessShareLock)),
      keys_(node_, index_, setting.plan.seek_clauses), ranges_(index_, definition, keys_.keys, keys_.count),
      walk_(index_, definition, ranges_, rows_), row_clauses_(setting.plan.row_clauses),
      backward_(setting.plan.backward) {}

void IndexSource::read_only(const Bitmapset* columns) {
    if (const EntryColumns* in_entry = EntryColumns::find(rows_.reader().table(), index_, columns))
        walk_.read_from_entries(*in_entry);
}

void IndexSource::start() {
    // Most scans start once, and need no memory of their own for it.
    if (context_ == nullptr && (keys_.runtime_count != 0 || has_started_))
        context_ = CreateExprContext(node_->state);
    MemoryContext outer = CurrentMemoryContext;
    if (context_ != nullptr) {
        ResetExprContext(context_);
        keys_.evaluate(context_);
        MemoryContextSwitchTo(context_->ecxt_per_tuple_memory);
    }
    walk_.start(backward_);
    MemoryContextSwitchTo(outer);
    if (!std::exchange(has_started_, true) && !ranges_.is_single())
        rows_.refresh_snapshot();
}

List* IndexSource::unenforced() const {
    List* clauses = NIL;
    ListCell* cell = nullptr;
    foreach (cell, row_clauses_) {
        if (rows_.policy().follows_moved_rows || !ranges_.enforces(foreach_current_index(cell)))
            clauses = lappend(clauses, lfirst(cell));
    }
    return clauses;
}

void IndexSource::close() {
    walk_.finish();
    index_close(index_, NoLock);
}

RowSource* open_index_source(const SourceSetting& setting, const std::optional<Bitmapset*>& columns) {
    const IndexDefinition* definition = setting.rows.keys().table().find_index(setting.plan.index);
    if (definition == nullptr)
        elog(ERROR, "index %u of a locking scan has gone", setting.plan.index);
    auto* source = make_in_context<IndexSource>(setting, *definition);
    if (columns && enable_indexonlyscan && setting.rows.need() != RowLocker::Need::Every)
        source->read_only(*columns);
    return source;
}

} // namespace mssql_locks
