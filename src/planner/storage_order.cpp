#include "mssql_locks/planner/storage_order.hpp"

#include "mssql_locks/planner/index_paths.hpp"

extern "C" {
#include "optimizer/inherit.h"
}

namespace mssql_locks {

namespace {

bool updates_unique_key(PlannerInfo* root, RelOptInfo* relation) {
    const Bitmapset* updated = get_rel_all_updated_cols(root, relation);
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist) {
        const auto* index = lfirst_node(IndexOptInfo, cell);
        if (index->unique && std::any_of(index->indexkeys, index->indexkeys + index->nkeycolumns, [&](int column) {
                return column == 0 || bms_is_member(column - FirstLowInvalidHeapAttributeNumber, updated);
            }))
            return true;
    }
    return false;
}

} // namespace

bool needs_storage_order(PlannerInfo* root, RelOptInfo* relation) {
    if (root->parse->commandType != CMD_UPDATE ||
        !bms_is_member(static_cast<int>(relation->relid), root->all_result_relids) ||
        !updates_unique_key(root, relation))
        return false;
    add_native_index_paths(root, relation);
    // The list is in order of cost.
    ListCell* cell = nullptr;
    foreach (cell, relation->pathlist) {
        if (static_cast<Path*>(lfirst(cell))->param_info == nullptr)
            return !IsA(lfirst(cell), IndexPath);
    }
    return false;
}

} // namespace mssql_locks
