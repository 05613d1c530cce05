// Rows from PostgreSQL's own plan for a bitmap. Where gaps are guarded, its B-trees' ranges are locked first.
#include "mssql_locks/keys/bitmap_walk.hpp"
#include "mssql_locks/keys/index_walk.hpp"
#include "mssql_locks/scans/row_sources.hpp"

namespace mssql_locks {

namespace {

class BitmapSource final : public RowSource, BitmapMaker {
public:
    explicit BitmapSource(const SourceSetting& setting)
        : rows_(setting.rows), plan_(setting.child()), row_clauses_(setting.plan.row_clauses), walk_(rows_, *this) {}

    void start() override {
        if (rows_.policy().range_mode != Mode::Null && rows_.need() != RowLocker::Need::None) {
            ExecReScan(plan_);
            guard(plan_);
        }
        rows_.refresh_snapshot();
        walk_.start();
    }

    bool next() override { return walk_.next(); }
    List* unenforced() const override { return row_clauses_; }
    bool is_exact() const override { return walk_.is_exact(); }
    void close() override { walk_.finish(); }

private:
    TIDBitmap* make_bitmap() override {
        if (std::exchange(has_run_, true))
            ExecReScan(plan_);
        return castNode(TIDBitmap, MultiExecProcNode(plan_));
    }

    // Every row that qualifies lies in some branch of an OR, and in all those of an AND.
    void guard(PlanState* node) {
        if (node->chgParam != nullptr)
            ExecReScan(node);
        if (IsA(node, BitmapOrState)) {
            const auto* any = castNode(BitmapOrState, node);
            std::for_each(any->bitmapplans, any->bitmapplans + any->nplans,
                          [this](PlanState* branch) { guard(branch); });
        } else if (IsA(node, BitmapAndState)) {
            const auto* all = castNode(BitmapAndState, node);
            guard(*std::find_if(all->bitmapplans, all->bitmapplans + all->nplans, [this](const PlanState* branch) {
                return can_guard_gaps(branch->plan, rows_.keys().table());
            }));
        } else {
            lock_ranges(*castNode(BitmapIndexScanState, node));
        }
    }

    void lock_ranges(const BitmapIndexScanState& branch) {
        Relation index = branch.biss_RelationDesc;
        const IndexDefinition& definition = *rows_.keys().table().find_index(RelationGetRelid(index));
        if (scratch_ == nullptr)
            scratch_ = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks ranges", ALLOCSET_DEFAULT_SIZES);
        MemoryContext outer = MemoryContextSwitchTo(scratch_);
        KeyRanges ranges(index, definition, branch.biss_ScanKeys, branch.biss_NumScanKeys);
        IndexWalk walk(index, definition, ranges, rows_);
        for (walk.start(false); rows_.need() != RowLocker::Need::None && walk.next();)
            rows_.pins().accept();
        walk.finish();
        ExecClearTuple(rows_.slot());
        MemoryContextSwitchTo(outer);
        MemoryContextReset(scratch_);
    }

    RowLocker& rows_;
    PlanState* plan_;
    List* row_clauses_;
    BitmapWalk walk_;
    MemoryContext scratch_ = nullptr;
    bool has_run_ = false;
};

} // namespace

RowSource* open_bitmap_source(const SourceSetting& setting) {
    return make_in_context<BitmapSource>(setting);
}

bool can_guard_gaps(const Plan* bitmap, const TableInfo& table) {
    const auto can_guard = [&table](const ListCell& branch) {
        return can_guard_gaps(static_cast<Plan*>(branch.ptr_value), table);
    };
    if (IsA(bitmap, BitmapIndexScan))
        return table.find_index(reinterpret_cast<const BitmapIndexScan*>(bitmap)->indexid) != nullptr;
    const List* branches = IsA(bitmap, BitmapOr) ? reinterpret_cast<const BitmapOr*>(bitmap)->bitmapplans
                                                 : reinterpret_cast<const BitmapAnd*>(bitmap)->bitmapplans;
    const ListCell* first = list_head(branches);
    const ListCell* end = first + list_length(branches);
    return IsA(bitmap, BitmapOr) ? std::all_of(first, end, can_guard) : std::any_of(first, end, can_guard);
}

} // namespace mssql_locks
