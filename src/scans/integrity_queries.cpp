#include "mssql_locks/scans/integrity_queries.hpp"

namespace mssql_locks {

namespace {

// Nothing but ri_PerformCheck() has SPI hold back triggers in this security context. The queries of the functions that
// it calls inherit the context, but not the flag.
bool is_integrity_query(const QueryDesc* query, int executor_flags) {
    return (executor_flags & EXEC_FLAG_SKIP_TRIGGERS) != 0 && InNoForceRLSOperation() && query->dest->mydest == DestSPI;
}

// A search for children has "WHERE $1 = column", and one for a parent "WHERE column = $1". Every name is quoted.
bool searches_children(const QueryDesc* query) {
    constexpr std::string_view kWhere = " WHERE ";
    if (query->operation != CMD_SELECT)
        return true;
    bool is_quoted = false;
    for (const char* rest = query->sourceText; *rest != '\0'; ++rest) {
        is_quoted = is_quoted != (*rest == '"');
        if (!is_quoted && *rest == ' ' && strncmp(rest, kWhere.data(), kWhere.size()) == 0)
            return rest[kWhere.size()] == '$';
    }
    return false;
}

// A write to a partition need not have locked the table above it.
bool may_have_written(Oid table) {
    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, MyDatabaseId, table);
    return compat::holds_native_lock(&tag, RowExclusiveLock) || get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE;
}

// The query does not say whose row it checks, but that is in a table which this transaction has written. Whether such a
// table is enabled cannot change until the transaction ends, except by its own doing, which locks out the search.
bool checks_for_enabled_child(Oid parent) {
    Relation table = table_open(parent, NoLock);
    List* children = NIL;
    for (int i = 0; table->trigdesc != nullptr && i < table->trigdesc->numtriggers; ++i) {
        if (const Trigger& trigger = table->trigdesc->triggers[i];
            RI_FKey_trigger_type(trigger.tgfoid) == RI_TRIGGER_PK && TRIGGER_FOR_DELETE(trigger.tgtype))
            children = lappend_oid(children, trigger.tgconstrrelid);
    }
    table_close(table, NoLock);
    const bool result =
        children != NIL &&
        std::none_of(list_head(children), list_head(children) + list_length(children), [](const ListCell& child) {
            return !is_locking_enabled(child.oid_value) && may_have_written(child.oid_value);
        });
    list_free(children);
    return result;
}

} // namespace

int integrity_flags(const QueryDesc* query, int executor_flags) {
    if (likely(!is_integrity_query(query, executor_flags)))
        return 0;
    if (searches_children(query))
        return kSearchesChildren;
    const Oid parent = rt_fetch(1, query->plannedstmt->rtable)->relid;
    const bool is_needless =
        IsA(query->plannedstmt->planTree, LockRows) && is_locking_enabled(parent) && checks_for_enabled_child(parent);
    return is_needless ? kSkipsTupleLock : 0;
}

Access access_within(const EState& executor, TableUse use) {
    const int flags = use.is_target || use.row_mark != LCS_NONE ? executor.es_top_eflags : 0;
    // A cascade would read row versions, and pass by a child that is not committed.
    if ((flags & kSearchesChildren) != 0 && transaction_level() == Level::Snapshot)
        use.hints |= {Hint::ReadCommittedLock};
    Access access = access_for(use);
    access.rows.follows_moved_rows = (flags & kSearchesChildren) != 0 && access.rows.range_mode == Mode::Null;
    if ((flags & kSkipsTupleLock) != 0) {
        access.rows.tuple_lock = std::nullopt;
        if (access.rows.hold == Hold::UntilNextRow)
            access.rows.hold = Hold::WhileReading;
    }
    return access;
}

void skip_tuple_lock(const QueryDesc* query) {
    castNode(LockRowsState, query->planstate)->lr_arowMarks = NIL;
}

} // namespace mssql_locks
