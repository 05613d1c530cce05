#include "mssql_locks/scans/scan_explain.hpp"

extern "C" {
#include "utils/ruleutils.h"
}

namespace mssql_locks {

namespace {

void explain_condition(const char* label, List* clauses, Plan* plan, List* ancestors, ExplainState* output) {
    if (clauses == NIL)
        return;
    List* context = set_deparse_context_plan(output->deparse_cxt, plan, ancestors);
    auto* condition = reinterpret_cast<Node*>(make_ands_explicit(clauses));
    ExplainPropertyText(label, deparse_expression(condition, context, output->verbose, false), output);
}

const char* describe_locks(const Access& access) {
    const ReadPolicy& rows = access.rows;
    if (rows.visibility != Visibility::Current)
        return psprintf("table %s, %s read", mode_name(access.table_mode),
                        rows.visibility == Visibility::Dirty ? "dirty" : "snapshot");
    const char* duration = rows.hold == Hold::Transaction || (access.locks_whole() && access.keeps_table_lock)
                               ? "transaction"
                           : rows.hold == Hold::Statement || access.locks_whole() ? "statement"
                                                                                  : "read";
    if (access.locks_whole())
        return psprintf("table %s for the %s", mode_name(access.table_mode), duration);
    return psprintf("table %s, %s %s for the %s", mode_name(access.table_mode),
                    rows.locks_pages  ? "pages"
                    : rows.is_covered ? "entries"
                                      : "rows",
                    mode_name(rows.range_mode != Mode::Null ? rows.range_mode : rows.row_mode), duration);
}

} // namespace

void explain_locking_scan(CustomScanState* node, const Access& access, const RowLocker* rows, List* ancestors,
                          ExplainState* output) {
    Plan* planned = node->ss.ps.plan;
    const ScanPlan plan = scan_plan_of(castNode(CustomScan, planned));
    if (plan.route == Route::Index || plan.route == Route::Offered) {
        const char* name = get_rel_name(plan.index);
        ExplainPropertyText("Index Name", name != nullptr ? name : "?", output);
        if (plan.backward || output->format != EXPLAIN_FORMAT_TEXT)
            ExplainPropertyText("Scan Direction", plan.backward ? "Backward" : "Forward", output);
        explain_condition("Index Cond", plan.row_clauses, planned, ancestors, output);
        explain_condition("Order By", plan.distances, planned, ancestors, output);
    } else if (plan.route == Route::Bitmap) {
        explain_condition("Recheck Cond", plan.row_clauses, planned, ancestors, output);
    } else if (plan.route == Route::RowIds || plan.route == Route::RowIdRange) {
        explain_condition("TID Cond", plan.row_clauses != NIL ? plan.row_clauses : plan.seek_clauses, planned,
                          ancestors, output);
    }
    if (!plan.use.hints.empty())
        ExplainPropertyText("Table Hints", hint_list(plan.use.hints), output);
    ExplainPropertyText("Locks", describe_locks(access), output);
    if (!output->analyze || rows == nullptr)
        return;
    ExplainPropertyUInteger("Locks Taken", nullptr, rows->locks_taken(), output);
    if (output->timing)
        ExplainPropertyFloat("Lock Wait Time", "ms", rows->milliseconds_waited(), 3, output);
}

} // namespace mssql_locks
