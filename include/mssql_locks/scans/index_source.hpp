// Rows in the order of a B-tree.
#pragma once

#include "mssql_locks/keys/index_walk.hpp"
#include "mssql_locks/scans/index_keys.hpp"
#include "mssql_locks/scans/row_sources.hpp"

namespace mssql_locks {

class IndexSource final : public RowSource {
public:
    IndexSource(const SourceSetting& setting, const IndexDefinition& definition);

    void read_only(const Bitmapset* columns);

    void start() override;
    bool next() override { return walk_.next(); }
    List* unenforced() const override;
    void close() override;

private:
    PlanState* node_;
    RowLocker& rows_;
    Relation index_;
    IndexKeys keys_;
    KeyRanges ranges_;
    IndexWalk walk_;
    List* row_clauses_;
    ExprContext* context_ = nullptr;
    bool backward_;
    bool has_started_ = false;
};

} // namespace mssql_locks
