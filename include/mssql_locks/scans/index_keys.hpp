// An index's scan keys, and the evaluation of those that depend on the statement's parameters.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "executor/nodeIndexscan.h"
}

namespace mssql_locks {

struct IndexKeys {
    IndexKeys(PlanState* node, Relation index, List* clauses, bool are_for_order = false) {
        ExecIndexBuildScanKeys(node, index, clauses, are_for_order, &keys, &count, &runtime, &runtime_count, nullptr,
                               nullptr);
    }

    void evaluate(ExprContext* context) const { ExecIndexEvalRuntimeKeys(context, runtime, runtime_count); }

    ScanKey keys = nullptr;
    int count = 0;
    IndexRuntimeKeyInfo* runtime = nullptr;
    int runtime_count = 0;
};

} // namespace mssql_locks
