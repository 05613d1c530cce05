#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

List* list_of_use(const TableUse& use) {
    return list_make5_int(static_cast<int>(use.hints.bits()), use.is_target, use.row_mark, use.wait_policy,
                          use.in_storage_order);
}

TableUse use_of_list(const List* list) {
    return {HintSet(list_nth_int(list, 0)), list_nth_int(list, 1) != 0,
            static_cast<LockClauseStrength>(list_nth_int(list, 2)), static_cast<LockWaitPolicy>(list_nth_int(list, 3)),
            list_nth_int(list, 4) != 0};
}

void store_scan_plan(const ScanPlan& plan, CustomScan* node) {
    node->custom_exprs = list_make4(plan.seek_clauses, plan.row_clauses, plan.order_clauses, plan.distances);
    node->custom_private =
        list_make3(list_of_use(plan.use),
                   list_make3_int(static_cast<int>(plan.route), static_cast<int>(plan.index), plan.backward),
                   plan.distance_operators);
}

ScanPlan scan_plan_of(const CustomScan* node) {
    const auto part = [](const List* parts, int position) { return static_cast<List*>(list_nth(parts, position)); };
    const List* way = part(node->custom_private, 1);
    return {use_of_list(part(node->custom_private, 0)),
            static_cast<Route>(linitial_int(way)),
            static_cast<Oid>(lsecond_int(way)),
            lthird_int(way) != 0,
            part(node->custom_exprs, 0),
            part(node->custom_exprs, 1),
            part(node->custom_exprs, 2),
            part(node->custom_exprs, 3),
            part(node->custom_private, 2)};
}

} // namespace mssql_locks
