#include "mssql_locks/scans/row_sources.hpp"

#include "mssql_locks/keys/heap_walk.hpp"

extern "C" {
#include "executor/nodeIndexscan.h"
}

namespace mssql_locks {

namespace {

struct IndexKeys {
    ScanKey keys = nullptr;
    int count = 0;
    IndexRuntimeKeyInfo* runtime = nullptr;
    int runtime_count = 0;
};

IndexKeys build_index_keys(PlanState* node, Relation index, List* clauses) {
    IndexKeys built;
    ExecIndexBuildScanKeys(node, index, clauses, false, &built.keys, &built.count, &built.runtime, &built.runtime_count,
                           nullptr, nullptr);
    return built;
}

class IndexSource final : public RowSource {
public:
    IndexSource(PlanState* node, const IndexDefinition& definition, List* clauses, bool backward, RowLocker& rows)
        : index_(index_open(definition.oid, AccessShareLock)), keys_(build_index_keys(node, index_, clauses)),
          ranges_(index_, definition, keys_.keys, keys_.count), walk_(index_, definition, ranges_, rows), node_(node),
          backward_(backward) {}

    Relation index() const { return index_; }
    bool enforces(int clause) const { return ranges_.enforces(clause); }

    void start() override {
        // Most scans start once, and need no memory of their own for it.
        if (context_ == nullptr && (keys_.runtime_count != 0 || has_started_))
            context_ = CreateExprContext(node_->state);
        has_started_ = true;
        MemoryContext outer = CurrentMemoryContext;
        if (context_ != nullptr) {
            ResetExprContext(context_);
            ExecIndexEvalRuntimeKeys(context_, keys_.runtime, keys_.runtime_count);
            MemoryContextSwitchTo(context_->ecxt_per_tuple_memory);
        }
        walk_.start(backward_);
        MemoryContextSwitchTo(outer);
    }

    bool next() override { return walk_.next(); }

    void close() override {
        walk_.finish();
        index_close(index_, NoLock);
    }

private:
    Relation index_;
    IndexKeys keys_;
    KeyRanges ranges_;
    IndexWalk walk_;
    PlanState* node_;
    ExprContext* context_ = nullptr;
    bool backward_;
    bool has_started_ = false;
};

class HeapSource final : public RowSource {
public:
    explicit HeapSource(RowLocker& rows) : walk_(rows) {}

    void start() override { walk_.start(); }
    bool next() override { return walk_.next(); }

private:
    HeapWalk walk_;
};

// A table that has a primary key is read in key order, as a clustered index is, unless it is large and the order of its
// pages gives as good an answer.
class KeyedTableSource final : public RowSource {
public:
    KeyedTableSource(PlanState* node, RowLocker& rows)
        : rows_(rows), by_key_(node, *rows.keys().table().primary, NIL, false, rows),
          statement_snapshot_(rows.reader().snapshot()) {}

    void start() override {
        constexpr BlockNumber kSmallTablePages = 64;
        forget_snapshot();
        const bool locks_no_rows = rows_.policy().row_mode == Mode::Null;
        is_by_page_ = (locks_no_rows || rows_.need() == RowLocker::Need::Contended) &&
                      RelationGetNumberOfBlocks(rows_.reader().table()) > kSmallTablePages &&
                      (locks_no_rows || take_snapshot_if_quiet());
        if (!is_by_page_) {
            by_key_.start();
            return;
        }
        if (by_page_ == nullptr) {
            KeyProbe* probe = locks_no_rows ? nullptr : make_in_context<KeyProbe>(by_key_.index(), rows_);
            by_page_ = make_in_context<HeapWalk>(rows_, probe);
        }
        by_page_->start();
    }

    bool next() override { return is_by_page_ ? by_page_->next() : by_key_.next(); }

    void close() override {
        forget_snapshot();
        by_key_.close();
    }

private:
    // If nobody is writing to the table, the keys that a new snapshot lacks are those of later writers. A scan in key
    // order could have missed them as well.
    bool take_snapshot_if_quiet() {
        const TableInfo& table = rows_.keys().table();
        if (IsInParallelMode() || !table.primary->is_immediate || is_held_against(table.table_path().resource, Mode::S))
            return false;
        owner_ = CurrentResourceOwner;
        Snapshot snapshot = RegisterSnapshotOnOwner(GetLatestSnapshot(), owner_);
        snapshot->curcid = statement_snapshot_->curcid;
        rows_.reader().set_snapshot(snapshot);
        return true;
    }

    void forget_snapshot() {
        if (rows_.reader().snapshot() != statement_snapshot_)
            UnregisterSnapshotFromOwner(rows_.reader().snapshot(), owner_);
        rows_.reader().set_snapshot(statement_snapshot_);
    }

    RowLocker& rows_;
    IndexSource by_key_;
    HeapWalk* by_page_ = nullptr;
    Snapshot statement_snapshot_;
    ResourceOwner owner_ = nullptr;
    bool is_by_page_ = false;
};

bool resolve_row_id(RowLocker& rows, ItemPointerData tid, bool follows_own_updates) {
    Version version;
    bool exists = rows.reader().read(tid, version);
    while (exists && follows_own_updates &&
           (version.removed == Actor::OwnEarlier ||
            (version.removed == Actor::Committed && rows.policy().visibility != Visibility::Versioned)))
        exists = rows.reader().follow(version);
    if (exists && rows.resolve(version, nullptr) == Resolution::Row)
        return true;
    rows.pins().reject();
    return false;
}

// WHERE ctid = ..., ctid = ANY (...) and CURRENT OF. PostgreSQL's own scan would miss a version newer than the
// snapshot.
class RowIdSource final : public RowSource {
public:
    RowIdSource(ScanState* node, List* clauses, RowLocker& rows) : node_(node), rows_(rows) {
        ListCell* cell = nullptr;
        foreach (cell, clauses) {
            auto* clause = static_cast<Node*>(lfirst(cell));
            if (IsA(clause, CurrentOfExpr))
                cursor_ = castNode(CurrentOfExpr, clause);
            else
                values_ = lappend(values_, ExecInitExpr(value_in(clause), &node->ps));
        }
        // Makes the array grow in the executor's memory.
        row_ids_.push_back({});
    }

    void start() override {
        row_ids_.clear();
        position_ = 0;
        page_count_ = RelationGetNumberOfBlocks(node_->ss_currentRelation);
        if (ItemPointerData tid; cursor_ != nullptr && execCurrentOf(cursor_, node_->ps.ps_ExprContext,
                                                                     RelationGetRelid(node_->ss_currentRelation), &tid))
            add(&tid);
        ListCell* cell = nullptr;
        foreach (cell, values_)
            add_value(lfirst_node(ExprState, cell));
        std::sort(row_ids_.begin(), row_ids_.end(), precedes);
        row_ids_.truncate(std::unique(row_ids_.begin(), row_ids_.end(),
                                      [](ItemPointerData a, ItemPointerData b) { return ItemPointerEquals(&a, &b); }) -
                          row_ids_.begin());
    }

    bool next() override {
        while (position_ < row_ids_.size()) {
            CHECK_FOR_INTERRUPTS();
            ItemPointerData& tid = row_ids_[position_++];
            if (!resolve_row_id(rows_, tid, cursor_ != nullptr))
                continue;
            // A row that has moved may be in the list under its new id too.
            if (cursor_ != nullptr || ItemPointerEquals(&tid, &rows_.slot()->tts_tid))
                return true;
            rows_.pins().reject();
        }
        return false;
    }

private:
    static Expr* value_in(Node* clause) {
        if (IsA(clause, ScalarArrayOpExpr))
            return static_cast<Expr*>(lsecond(castNode(ScalarArrayOpExpr, clause)->args));
        Node* left = get_leftop(clause);
        const bool is_left_ours = IsA(left, Var) && castNode(Var, left)->varattno == SelfItemPointerAttributeNumber;
        return reinterpret_cast<Expr*>(is_left_ours ? get_rightop(clause) : left);
    }

    void add(ItemPointer tid) {
        if (ItemPointerIsValid(tid) && ItemPointerGetBlockNumber(tid) < page_count_)
            row_ids_.push_back(*tid);
    }

    void add_value(ExprState* expression) {
        ExprContext* context = node_->ps.ps_ExprContext;
        MemoryContext outer = MemoryContextSwitchTo(context->ecxt_per_tuple_memory);
        bool is_null = false;
        Datum value = ExecEvalExpr(expression, context, &is_null);
        if (!is_null && exprType(reinterpret_cast<Node*>(expression->expr)) == TIDOID) {
            add(reinterpret_cast<ItemPointer>(DatumGetPointer(value)));
        } else if (!is_null) {
            ArrayIterator elements = array_create_iterator(DatumGetArrayTypeP(value), 0, nullptr);
            while (array_iterate(elements, &value, &is_null))
                add(is_null ? nullptr : reinterpret_cast<ItemPointer>(DatumGetPointer(value)));
        }
        MemoryContextSwitchTo(outer);
    }

    ScanState* node_;
    RowLocker& rows_;
    CurrentOfExpr* cursor_ = nullptr;
    List* values_ = NIL;
    ContextArray<ItemPointerData> row_ids_;
    std::size_t position_ = 0;
    BlockNumber page_count_ = 0;
};

// PostgreSQL's own scan draws the sample from the snapshot, and we go on from each version that it finds.
class SampleSource final : public RowSource {
public:
    SampleSource(ScanState* sampler, RowLocker& rows) : sampler_(sampler), rows_(rows) {}

    void start() override {}

    bool next() override {
        for (;;) {
            const TupleTableSlot* drawn = ExecProcNode(&sampler_->ps);
            if (TupIsNull(drawn))
                return false;
            if (resolve_row_id(rows_, sampler_->ss_ScanTupleSlot->tts_tid, false))
                return true;
        }
    }

private:
    ScanState* sampler_;
    RowLocker& rows_;
};

OpenedSource open_index(PlanState* node, const ScanPlan& plan, RowLocker& rows) {
    const IndexDefinition* definition = rows.keys().table().find_index(plan.index);
    if (definition == nullptr)
        elog(ERROR, "index %u of a locking scan has gone", plan.index);
    auto* source = make_in_context<IndexSource>(node, *definition, plan.seek_clauses, plan.backward, rows);
    List* unenforced = NIL;
    ListCell* cell = nullptr;
    foreach (cell, plan.row_clauses) {
        if (!source->enforces(foreach_current_index(cell)))
            unenforced = lappend(unenforced, lfirst(cell));
    }
    return {source, unenforced};
}

} // namespace

OpenedSource open_row_source(CustomScanState* node, const ScanPlan& plan, RowLocker& rows) {
    switch (plan.route) {
    case Route::Index:
        return open_index(&node->ss.ps, plan, rows);
    case Route::RowIds:
        return {make_in_context<RowIdSource>(&node->ss, plan.seek_clauses, rows), NIL};
    case Route::Sample:
        return {make_in_context<SampleSource>(static_cast<ScanState*>(linitial(node->custom_ps)), rows), NIL};
    default:
        if (rows.keys().table().primary == nullptr)
            return {make_in_context<HeapSource>(rows), NIL};
        return {make_in_context<KeyedTableSource>(&node->ss.ps, rows), NIL};
    }
}

} // namespace mssql_locks
