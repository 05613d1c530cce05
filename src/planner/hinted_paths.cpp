#include "mssql_locks/planner/hinted_paths.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/index_names.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/planner/exposure.hpp"
#include "mssql_locks/scans/locking_scan.hpp"

namespace mssql_locks {

namespace {

const char* spelling_of(const HintedName& name) {
    return pnstrdup(name.text.data(), name.text.size());
}

// The table's column at a position of the key, counted from 1. 0 for an expression, and beyond the key.
AttrNumber key_attribute(Oid index, int position) {
    HeapTuple row = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(index));
    if (!HeapTupleIsValid(row))
        return 0;
    const auto* definition = reinterpret_cast<Form_pg_index>(GETSTRUCT(row));
    const AttrNumber attribute =
        position <= definition->indnkeyatts ? definition->indkey.values[position - 1] : AttrNumber{0};
    ReleaseSysCache(row);
    return attribute;
}

// Each is said once, though a table may have many partitions.
class Warnings {
public:
    explicit Warnings(const PlannedStmt* statement) : statement_(statement) {}

    void visit(const Plan* plan) {
        if (plan == nullptr)
            return;
        check_stack_depth();
        if (is_locking_scan(plan))
            check(castNode(CustomScan, plan));
        else if (IsA(plan, CustomScan))
            visit_all(castNode(CustomScan, plan)->custom_plans);
        else if (IsA(plan, Append))
            visit_all(castNode(Append, plan)->appendplans);
        else if (IsA(plan, MergeAppend))
            visit_all(castNode(MergeAppend, plan)->mergeplans);
        else if (IsA(plan, SubqueryScan))
            visit(castNode(SubqueryScan, plan)->subplan);
        visit(plan->lefttree);
        visit(plan->righttree);
    }

    void visit_all(const List* plans) {
        ListCell* cell = nullptr;
        foreach (cell, plans)
            visit(static_cast<const Plan*>(lfirst(cell)));
    }

private:
    void check(const CustomScan* scan) {
        const RangeTblEntry* entry = rt_fetch(scan->scan.scanrelid, statement_->rtable);
        if (path_hints_of(entry) == nullptr)
            return;
        const char* table = get_rel_name(root_table_of(entry->relid));
        const PathWishes wishes(entry);
        ListCell* cell = nullptr;
        foreach (cell, wishes.complaints())
            warn(table, static_cast<const char*>(lfirst(cell)));
        if ((scan->flags & kMissesHint) != 0)
            warn(table, "No plan reads the table as INDEX, FORCESEEK and FORCESCAN ask (SQL Server error 8622).");
    }

    void warn(const char* table, const char* reason) {
        Node* both = reinterpret_cast<Node*>(makeString(psprintf("%s %s", table, reason)));
        if (list_member(given_, both))
            return;
        given_ = lappend(given_, both);
        ereport(WARNING, errmsg("table hint on \"%s\" is not followed", table), errdetail_internal("%s", reason));
    }

    const PlannedStmt* statement_;
    List* given_ = NIL;
};

} // namespace

Oid clustered_index_of(Oid table) {
    Relation opened = table_open(table, NoLock);
    const IndexDefinition* clustered = table_info(opened).primary;
    table_close(opened, NoLock);
    return clustered != nullptr ? clustered->oid : InvalidOid;
}

PathWishes::PathWishes(const RangeTblEntry* entry) {
    const PathHints hints = parse_path_hints(path_hints_of(entry));
    forces_seek_ = hints.forces_seek;
    forces_scan_ = hints.forces_scan;
    if (hints.is_garbled) {
        complaints_ =
            list_make1(pstrdup("The arguments of INDEX or FORCESEEK are no list of names (SQL Server error 102)."));
        return;
    }
    for (const HintedName& name : hints.indexes)
        add_index(entry->relid, name);
    if (indexes_ != NIL && list_length(indexes_) == 1 && OidIsValid(linitial_oid(indexes_)))
        check_seek_columns(hints.seek_columns);
}

// InvalidOid stands for the table itself.
void PathWishes::add_index(Oid table, const HintedName& name) {
    const bool is_number = !name.is_quoted && name.text.find_first_not_of("0123456789") == std::string_view::npos;
    const Oid index = !is_number         ? find_named_index(table, name)
                      : name.text == "1" ? clustered_index_of(table)
                                         : InvalidOid;
    if (OidIsValid(index) || (is_number && name.text == "0"))
        indexes_ = list_append_unique_oid(indexes_, index);
    else if (is_number)
        complaints_ = lappend(
            complaints_,
            psprintf("INDEX(%s) names no index: 0 is the table, and 1 its clustered index (SQL Server error 307).",
                     spelling_of(name)));
    else
        complaints_ =
            lappend(complaints_, psprintf("It has no index \"%s\" (SQL Server error 308).", spelling_of(name)));
}

void PathWishes::check_seek_columns(const HintedNames& columns) {
    const Oid index = linitial_oid(indexes_);
    for (const HintedName& column : columns) {
        const Oid table = IndexGetRelation(index, false);
        const AttrNumber attribute = key_attribute(index, ++seek_columns_);
        if (attribute > 0 && is_name_of(column, get_attname(table, attribute, true)))
            continue;
        complaints_ =
            lappend(complaints_,
                    psprintf("Column \"%s\" of FORCESEEK is not the next of the index's key (SQL Server error 362).",
                             spelling_of(column)));
        seek_columns_ = 0;
        return;
    }
}

List* PathWishes::usable_indexes(const RelOptInfo* relation) const {
    List* usable = NIL;
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist) {
        if (indexes_ == NIL || list_member_oid(indexes_, lfirst_node(IndexOptInfo, cell)->indexoid))
            usable = lappend(usable, lfirst(cell));
    }
    return usable;
}

bool PathWishes::are_met_by(const Candidate& candidate) const {
    const List* read = candidate.indexes != NIL ? candidate.indexes : list_make1_oid(InvalidOid);
    if (indexes_ != NIL && (list_length(read) != list_length(indexes_) || list_difference_oid(read, indexes_) != NIL))
        return false;
    // Reading a partial index from end to end is a scan.
    const Reach& reach = candidate.reach;
    const bool seeks =
        reach.extent != Extent::Scan && (reach.key_columns > 0 || !reach.is_btree || candidate.indexes == NIL);
    if (forces_seek_ && (!seeks || (reach.is_btree && reach.key_columns < seek_columns_)))
        return false;
    const bool is_table_itself = indexes_ != NIL && candidate.indexes == NIL;
    return !seeks || !(forces_scan_ || is_table_itself);
}

void warn_of_missed_hints(const PlannedStmt* statement) {
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        if (likely(path_hints_of(lfirst_node(RangeTblEntry, cell)) == nullptr))
            continue;
        Warnings warnings(statement);
        warnings.visit(statement->planTree);
        warnings.visit_all(statement->subplans);
        return;
    }
}

} // namespace mssql_locks
