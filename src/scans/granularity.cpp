#include "mssql_locks/scans/granularity.hpp"

namespace mssql_locks {

namespace {

bool depends_on_any(const IndexDefinition& index, const List* columns) {
    ListCell* cell = nullptr;
    foreach (cell, columns) {
        if (bms_is_member(lfirst_int(cell) - FirstLowInvalidHeapAttributeNumber, index.attributes))
            return true;
    }
    return false;
}

// Of the scan's target. The writer looks for itself, and so makes up for what triggers change.
bool may_change_entries(const ScanState& scan, const TableInfo& table, const IndexDefinition& index) {
    const Plan* top = scan.ps.state->es_plannedstmt->planTree;
    const auto* writer = IsA(top, ModifyTable) ? reinterpret_cast<const ModifyTable*>(top) : nullptr;
    ListCell* cell = nullptr;
    foreach (cell, writer != nullptr && writer->operation == CMD_UPDATE ? writer->resultRelations : NIL) {
        if (lfirst_int(cell) != static_cast<int>(reinterpret_cast<Scan*>(scan.ps.plan)->scanrelid))
            continue;
        const List* columns = list_nth_node(List, writer->updateColnosLists, foreach_current_index(cell));
        return depends_on_any(index, columns) || (table.primary != nullptr && depends_on_any(*table.primary, columns));
    }
    return true;
}

} // namespace

void check_granularity_hints(HintSet hints, const IndexDefinition& index) {
    const bool is_for_rows = hints.has(Hint::RowLock);
    if (is_for_rows ? !index.allows.rows : hints.has(Hint::PagLock) && !index.allows.pages)
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("table hint %s is not allowed on index \"%s\"",
                       hint_name(is_for_rows ? Hint::RowLock : Hint::PagLock), get_rel_name(index.oid)),
                errdetail("The index has %s off (SQL Server error 651).",
                          is_for_rows ? "allow_row_locks" : "allow_page_locks"),
                errhint("Remove the hint, or call sys.set_index_options()."));
}

// A search for rows to change asks at once for the table that its writer will need: two statements that had to convert
// their intent locks would deadlock.
void fit_granularity(Access& access, const ScanState& scan, const ScanPlan& plan, const TableInfo& table) {
    if (likely(table.options.indexes == NIL))
        return;
    bool needs_table = false;
    for (const IndexDefinition& index : table) {
        const bool is_read = index.is_primary || index.oid == plan.index;
        if (is_read)
            check_granularity_hints(plan.use.hints, index);
        needs_table = needs_table || (index.allows.is_table_only() &&
                                      (is_read || (plan.use.is_target && may_change_entries(scan, table, index))));
    }
    if (access.table_mode == Mode::SchS || access.locks_whole())
        return;
    if (needs_table)
        access.lock_whole();
    else if (access.rows.row_mode != Mode::Null && !table.allows_for_rows().rows)
        access.rows.locks_pages = true;
}

} // namespace mssql_locks
