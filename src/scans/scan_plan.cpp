#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

namespace {

enum Field : std::uint8_t { kHints, kIsTarget, kRowMark, kWaitPolicy, kInStorageOrder, kRoute, kIndex, kBackward };

} // namespace

ScanPlan scan_plan_of(const CustomScan* node) {
    const auto field = [node](Field position) { return list_nth_int(node->custom_private, position); };
    return {{HintSet(field(kHints)), field(kIsTarget) != 0, static_cast<LockClauseStrength>(field(kRowMark)),
             static_cast<LockWaitPolicy>(field(kWaitPolicy)), field(kInStorageOrder) != 0},
            static_cast<Route>(field(kRoute)),
            static_cast<Oid>(field(kIndex)),
            field(kBackward) != 0,
            static_cast<List*>(linitial(node->custom_exprs)),
            static_cast<List*>(lsecond(node->custom_exprs))};
}

} // namespace mssql_locks
