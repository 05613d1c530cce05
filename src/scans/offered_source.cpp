// Rows from an index that is not a B-tree, one by one.
#include "mssql_locks/keys/offered_walk.hpp"
#include "mssql_locks/scans/index_keys.hpp"
#include "mssql_locks/scans/row_sources.hpp"

namespace mssql_locks {

namespace {

class OfferedSource final : public RowSource {
public:
    explicit OfferedSource(const SourceSetting& setting)
        : rows_(setting.rows), plan_(setting.plan), index_(index_open(plan_.index, AccessShareLock)),
          keys_(setting.state(), index_, plan_.seek_clauses),
          order_keys_(setting.state(), index_, plan_.order_clauses, true),
          order_(plan_.distances, plan_.distance_operators, setting.state()), walk_(rows_, order_),
          context_(CreateExprContext(setting.state()->state)), snapshot_(setting.state()->state->es_snapshot) {}

    void start() override {
        // The snapshot would only bring PostgreSQL's own checks of SERIALIZABLE into play. Others' indexes may insist.
        if (scan_ == nullptr)
            scan_ = compat::begin_index_scan(
                rows_.reader().table(), index_,
                IsolationIsSerializable() && index_->rd_rel->relam < FirstNormalObjectId ? SnapshotAny : snapshot_,
                keys_.count, order_keys_.count);
        ResetExprContext(context_);
        keys_.evaluate(context_);
        order_keys_.evaluate(context_);
        rows_.refresh_snapshot();
        index_rescan(scan_, keys_.keys, keys_.count, order_keys_.keys, order_keys_.count);
        walk_.start(scan_, plan_.backward ? BackwardScanDirection : ForwardScanDirection);
    }

    bool next() override { return walk_.next(); }
    List* unenforced() const override { return plan_.row_clauses; }
    bool is_exact() const override { return walk_.is_exact(); }

    void close() override {
        walk_.finish();
        if (scan_ != nullptr)
            index_endscan(scan_);
        index_close(index_, NoLock);
    }

private:
    RowLocker& rows_;
    ScanPlan plan_;
    Relation index_;
    IndexKeys keys_;
    IndexKeys order_keys_;
    DistanceOrder order_;
    OfferedWalk walk_;
    ExprContext* context_;
    Snapshot snapshot_;
    IndexScanDesc scan_ = nullptr;
};

} // namespace

RowSource* open_offered_source(const SourceSetting& setting) {
    return make_in_context<OfferedSource>(setting);
}

} // namespace mssql_locks
