// Rows that are found by their place: named in the statement, within bounds, or drawn as a sample.
#include "mssql_locks/keys/heap_walk.hpp"
#include "mssql_locks/scans/row_sources.hpp"

namespace mssql_locks {

namespace {

bool resolve_row_id(RowLocker& rows, ItemPointerData tid, bool follows_own_updates) {
    Version version;
    bool is_dead = false;
    // A cursor that has not visited its row knows only the index's entry.
    bool exists =
        rows.reader().read(tid, version) || (follows_own_updates && rows.reader().read_entry(tid, version, is_dead));
    while (exists && follows_own_updates &&
           (version.removed == Actor::OwnEarlier ||
            (version.removed == Actor::Committed && rows.policy().visibility != Visibility::Versioned)))
        exists = rows.reader().follow(version);
    if (exists && rows.resolve(version, nullptr) == Resolution::Row)
        return true;
    rows.pins().reject();
    return false;
}

bool is_row_id(const Node* operand) {
    return IsA(operand, Var) && castNode(Var, operand)->varattno == SelfItemPointerAttributeNumber;
}

Expr* value_in(Node* clause) {
    if (IsA(clause, ScalarArrayOpExpr))
        return static_cast<Expr*>(lsecond(castNode(ScalarArrayOpExpr, clause)->args));
    return reinterpret_cast<Expr*>(is_row_id(get_leftop(clause)) ? get_rightop(clause) : get_leftop(clause));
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

// WHERE ctid > ... and its kin. The bounds choose the pages, and are then tested on each row.
class RowIdRangeSource final : public RowSource {
public:
    explicit RowIdRangeSource(const SourceSetting& setting)
        : context_(setting.state()->ps_ExprContext), rows_(setting.rows), row_clauses_(setting.plan.row_clauses),
          walk_(rows_, nullptr) {
        ListCell* cell = nullptr;
        foreach (cell, setting.plan.seek_clauses) {
            auto* clause = static_cast<Node*>(lfirst(cell));
            const Oid test = get_opcode(castNode(OpExpr, clause)->opno);
            bounds_.push_back({ExecInitExpr(value_in(clause), setting.state()),
                               (test == F_TIDGT || test == F_TIDGE) == is_row_id(get_leftop(clause))});
        }
    }

    void start() override {
        BlockNumber first = 0;
        BlockNumber last = MaxBlockNumber;
        for (const Bound& bound : bounds_) {
            bool is_null = false;
            const Datum value = ExecEvalExprSwitchContext(bound.value, context_, &is_null);
            const auto* tid = reinterpret_cast<ItemPointer>(DatumGetPointer(value));
            if (is_null)
                first = InvalidBlockNumber;
            else if (bound.is_lower)
                first = std::max(first, ItemPointerGetBlockNumberNoCheck(tid));
            else if (ItemPointerGetOffsetNumberNoCheck(tid) == 0 && ItemPointerGetBlockNumberNoCheck(tid) > 0)
                last = std::min(last, ItemPointerGetBlockNumberNoCheck(tid) - 1);
            else
                last = std::min(last, ItemPointerGetBlockNumberNoCheck(tid));
        }
        rows_.refresh_snapshot();
        walk_.start_within(first, last);
    }

    bool next() override { return walk_.next(); }
    List* unenforced() const override { return row_clauses_; }

private:
    struct Bound {
        ExprState* value;
        bool is_lower;
    };

    ExprContext* context_;
    RowLocker& rows_;
    List* row_clauses_;
    HeapWalk walk_;
    ContextArray<Bound> bounds_;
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

} // namespace

RowSource* open_row_id_source(const SourceSetting& setting) {
    return make_in_context<RowIdSource>(&setting.node->ss, setting.plan.seek_clauses, setting.rows);
}

RowSource* open_row_id_range_source(const SourceSetting& setting) {
    return make_in_context<RowIdRangeSource>(setting);
}

RowSource* open_sample_source(const SourceSetting& setting) {
    return make_in_context<SampleSource>(reinterpret_cast<ScanState*>(setting.child()), setting.rows);
}

} // namespace mssql_locks
