#include "mssql_locks/schema/command_tables.hpp"

#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/native_timeout.hpp"
#include "mssql_locks/keys/table_info.hpp"

extern "C" {
#include "catalog/pg_constraint.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
}

namespace mssql_locks {

namespace {

// An index stands for its table.
Oid table_named(const RangeVar* name) {
    const Oid relation = name == nullptr ? InvalidOid : RangeVarGetRelid(name, NoLock, true);
    const char kind = get_rel_relkind(relation);
    return kind == RELKIND_INDEX || kind == RELKIND_PARTITIONED_INDEX ? IndexGetRelation(relation, true) : relation;
}

bool has_option(const List* options, const char* name) {
    ListCell* cell = nullptr;
    foreach (cell, options) {
        if (auto* option = lfirst_node(DefElem, cell); strcmp(option->defname, name) == 0)
            return defGetBoolean(option);
    }
    return false;
}

bool locks_unnamed_tables(Node* command) {
    switch (nodeTag(command)) {
    case T_DropStmt:
        return castNode(DropStmt, command)->behavior == DROP_CASCADE;
    case T_TruncateStmt:
        return castNode(TruncateStmt, command)->behavior == DROP_CASCADE;
    case T_VacuumStmt:
        return castNode(VacuumStmt, command)->rels == NIL && has_option(castNode(VacuumStmt, command)->options, "full");
    case T_ClusterStmt:
        return castNode(ClusterStmt, command)->relation == nullptr;
    case T_ReindexStmt:
        return castNode(ReindexStmt, command)->relation == nullptr;
    case T_DropOwnedStmt:
    case T_ReassignOwnedStmt:
    case T_AlterTableMoveAllStmt:
        return true;
    default:
        return false;
    }
}

bool acts_as(Oid role) {
    return OidIsValid(role) && has_privs_of_role(GetUserId(), role);
}

// Nothing is locked yet, so each table may be dropped at any moment.
class Approach {
public:
    // `rights` are those that allow the command to others than the owner.
    void add(Oid table, LOCKMODE mode, bool with_children = true, AclMode rights = ACL_NO_RIGHTS) {
        if (mode <= RowExclusiveLock || !OidIsValid(owner_of_table(table)))
            return;
        if (is_allowed_on(table, rights))
            add_enabled(table, mode, with_children);
        else
            is_allowed_ = false;
    }

    void add_one(Oid table, LOCKMODE mode) {
        mark_contested(table);
        const bool changes_schema = mode == AccessExclusiveLock && takes_schema_locks_;
        if (get_rel_persistence(table) != RELPERSISTENCE_TEMP)
            demands_.push_back({table, mode, changes_schema ? root_table_of(table) : InvalidOid});
    }

    void add_command(Node* command);

    // A command that is going to be refused must not wait first, and still less end anybody.
    void finish() const {
        if (settings.low_priority_wait > 0 && !demands_.empty() && is_allowed_ && !XactReadOnly && !IsInParallelMode())
            lock_at_low_priority(demands_);
    }

private:
    bool is_allowed_on(Oid table, AclMode rights) const {
        bool is_missing = false;
        if (acts_as(owner_of_table(table)) || (is_drop_ && acts_as(owner_of_schema(get_rel_namespace(table)))) ||
            (is_vacuum_ && compat::owns_database(MyDatabaseId, GetUserId())))
            return true;
        return rights != ACL_NO_RIGHTS &&
               (pg_class_aclcheck_ext(table, GetUserId(), rights, &is_missing) == ACLCHECK_OK ||
                (rights == ACL_REFERENCES &&
                 pg_attribute_aclcheck_all(table, GetUserId(), rights, ACLMASK_ANY) == ACLCHECK_OK));
    }

    void add_enabled(Oid table, LOCKMODE mode, bool with_children) {
        ListCell* cell = nullptr;
        foreach (cell, with_children ? table_and_descendants(table) : list_make1_oid(table)) {
            if (is_locking_enabled(lfirst_oid(cell)))
                add_one(lfirst_oid(cell), mode);
        }
    }

    // Readers are locked out of a partition at its root.
    void add_root_of(Oid table) {
        if (get_rel_relispartition(table) && is_allowed_on(table, ACL_NO_RIGHTS))
            add_enabled(root_table_of(table), AccessExclusiveLock, false);
    }

    void add_parent(Oid table) {
        add_root_of(table);
        add(table, AccessExclusiveLock, false);
    }

    void add_named(const RangeVar* name, LOCKMODE mode, AclMode rights = ACL_NO_RIGHTS) {
        add(table_named(name), mode, name != nullptr && name->inh, rights);
    }

    // The triggers of a foreign key stand on the table that it references too.
    void add_new_key(Node* element) {
        if (element != nullptr && IsA(element, Constraint) && castNode(Constraint, element)->contype == CONSTR_FOREIGN)
            add_named(castNode(Constraint, element)->pktable, ShareRowExclusiveLock, ACL_REFERENCES);
        ListCell* cell = nullptr;
        foreach (cell, element != nullptr && IsA(element, ColumnDef) ? castNode(ColumnDef, element)->constraints : NIL)
            add_new_key(static_cast<Node*>(lfirst(cell)));
    }

    void add_dropped_key(Oid table, const char* name) {
        if (!is_allowed_on(table, ACL_NO_RIGHTS))
            return;
        HeapTuple row = SearchSysCache1(CONSTROID, ObjectIdGetDatum(get_relation_constraint_oid(table, name, true)));
        if (!HeapTupleIsValid(row))
            return;
        const Oid referenced = reinterpret_cast<Form_pg_constraint>(GETSTRUCT(row))->confrelid;
        ReleaseSysCache(row);
        if (OidIsValid(referenced))
            add_enabled(referenced, AccessExclusiveLock, true);
    }

    void add_alteration(const AlterTableStmt* alter) {
        const Oid table = RangeVarGetRelid(alter->relation, NoLock, true);
        const char kind = get_rel_relkind(table);
        // A statement waits for its table's indexes too.
        if (kind == RELKIND_INDEX && is_locking_enabled(IndexGetRelation(table, true)))
            mark_contested(table);
        if (kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE)
            return;
        const auto* first = alter->cmds != NIL ? linitial_node(AlterTableCmd, alter->cmds) : nullptr;
        if (first != nullptr && (first->subtype == AT_AttachPartition || first->subtype == AT_DetachPartition) &&
            !castNode(PartitionCmd, first->def)->concurrent) {
            add_parent(table);
            add_named(castNode(PartitionCmd, first->def)->name, AccessExclusiveLock);
            return;
        }
        add(table, AlterTableGetLockLevel(alter->cmds), alter->relation->inh);
        ListCell* cell = nullptr;
        foreach (cell, alter->cmds) {
            const auto* step = lfirst_node(AlterTableCmd, cell);
            add_new_key(step->def);
            if (step->subtype == AT_DropConstraint)
                add_dropped_key(table, step->name);
            if (step->subtype == AT_AddInherit)
                add_parent(table_named(castNode(RangeVar, step->def)));
        }
    }

    // PostgreSQL locks a partition's parent, and takes the triggers of foreign keys off the tables that they reference.
    void add_dropped_table(Oid table) {
        if (!is_allowed_on(table, ACL_NO_RIGHTS))
            return;
        if (get_rel_relispartition(table))
            add_enabled(parent_table_of(table), AccessExclusiveLock, false);
        ListCell* cell = nullptr;
        foreach (cell, tables_referenced_by(table))
            add_enabled(lfirst_oid(cell), AccessExclusiveLock, true);
    }

    void add_drop(const DropStmt* drop) {
        const ObjectType type = drop->removeType;
        const bool is_part = type == OBJECT_TRIGGER || type == OBJECT_RULE || type == OBJECT_POLICY;
        is_drop_ = !is_part;
        ListCell* cell = nullptr;
        foreach (cell, is_part || type == OBJECT_TABLE || type == OBJECT_INDEX ? drop->objects : NIL) {
            List* name = list_copy(lfirst_node(List, cell));
            const Oid table = table_named(makeRangeVarFromNameList(is_part ? list_delete_last(name) : name));
            if (type == OBJECT_TABLE)
                add_dropped_table(table);
            add(table, drop->concurrent ? ShareUpdateExclusiveLock : AccessExclusiveLock);
        }
    }

    // Creating a table needs no right to look into its schema.
    void add_creation(const CreateStmt* create) {
        const RangeVar* name = create->relation;
        if (create->if_not_exists && OidIsValid(get_relname_relid(name->relname, RangeVarGetCreationNamespace(name))))
            return;
        ListCell* cell = nullptr;
        foreach (cell, create->inhRelations)
            add_parent(table_named(lfirst_node(RangeVar, cell)));
        foreach (cell, create->tableElts)
            add_new_key(static_cast<Node*>(lfirst(cell)));
    }

    void add_reindex(const ReindexStmt* reindex) {
        const Oid table = table_named(reindex->relation);
        const bool is_concurrent = has_option(reindex->params, "concurrently");
        if (!is_concurrent)
            add_root_of(table);
        add(table, is_concurrent ? ShareUpdateExclusiveLock : AccessExclusiveLock, true, compat::kMaintain);
    }

    void add_rename(const RenameStmt* rename) {
        if (rename->relation != nullptr && rename->renameType != OBJECT_INDEX)
            add(RangeVarGetRelid(rename->relation, NoLock, true), AccessExclusiveLock,
                rename->renameType != OBJECT_TABLE && rename->relation->inh);
    }

    ContextArray<TableDemand> demands_;
    bool is_allowed_ = true;
    bool takes_schema_locks_ = true;
    bool is_drop_ = false;   // which the schema's owner may do
    bool is_vacuum_ = false; // and this the database's
};

void Approach::add_command(Node* command) {
    ListCell* cell = nullptr;
    switch (nodeTag(command)) {
    case T_AlterTableStmt:
        return add_alteration(castNode(AlterTableStmt, command));
    case T_DropStmt:
        return add_drop(castNode(DropStmt, command));
    case T_CreateStmt:
        return add_creation(castNode(CreateStmt, command));
    case T_RenameStmt:
        return add_rename(castNode(RenameStmt, command));
    case T_AlterObjectSchemaStmt:
        return add(table_named(castNode(AlterObjectSchemaStmt, command)->relation), AccessExclusiveLock, false);
    case T_IndexStmt: {
        const auto* index = castNode(IndexStmt, command);
        const Oid table = table_named(index->relation);
        return add(table, index->concurrent ? ShareUpdateExclusiveLock : ShareLock,
                   index->relation->inh && get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE);
    }
    case T_ReindexStmt:
        return add_reindex(castNode(ReindexStmt, command));
    case T_ClusterStmt:
        return add_named(castNode(ClusterStmt, command)->relation, AccessExclusiveLock, compat::kMaintain);
    case T_CreateTrigStmt:
        return add_named(castNode(CreateTrigStmt, command)->relation, ShareRowExclusiveLock, ACL_TRIGGER);
    case T_RuleStmt:
        return add(table_named(castNode(RuleStmt, command)->relation), AccessExclusiveLock, false);
    case T_CreatePolicyStmt:
        return add(table_named(castNode(CreatePolicyStmt, command)->table), AccessExclusiveLock, false);
    case T_AlterPolicyStmt:
        return add(table_named(castNode(AlterPolicyStmt, command)->table), AccessExclusiveLock, false);
    case T_TruncateStmt:
        foreach (cell, castNode(TruncateStmt, command)->relations)
            add_named(lfirst_node(RangeVar, cell), AccessExclusiveLock, ACL_TRUNCATE);
        break;
    case T_VacuumStmt: {
        const auto* vacuum = castNode(VacuumStmt, command);
        is_vacuum_ = true;
        is_allowed_ = !has_option(vacuum->options, "skip_locked") && !IsTransactionBlock();
        foreach (cell, has_option(vacuum->options, "full") ? vacuum->rels : NIL)
            add_named(lfirst_node(VacuumRelation, cell)->relation, AccessExclusiveLock, compat::kMaintain);
        break;
    }
    case T_LockStmt: {
        const auto* lock = castNode(LockStmt, command);
        takes_schema_locks_ = false;
        is_allowed_ = !lock->nowait;
        foreach (cell, lock->mode > RowExclusiveLock ? lock->relations : NIL)
            add_named(lfirst_node(RangeVar, cell), lock->mode,
                      ACL_UPDATE | ACL_DELETE | ACL_TRUNCATE | compat::kMaintain);
        break;
    }
    default:
        break;
    }
}

} // namespace

void approach_tables_of(Node* command) {
    // In a failed transaction the catalogs cannot be read.
    if (IsA(command, TransactionStmt) || !IsTransactionState() || !is_extension_installed())
        return;
    if (locks_unnamed_tables(command))
        mark_database_contested();
    Approach approach;
    approach.add_command(command);
    approach.finish();
    // Only these commit as they go. A procedure does so too, but its commands come here one by one.
    note_marking_command(IsA(command, VacuumStmt) || IsA(command, IndexStmt) || IsA(command, ReindexStmt) ||
                         IsA(command, ClusterStmt));
}

void approach_table(Oid table) {
    Approach approach;
    const bool is_partitioned = get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE;
    ListCell* cell = nullptr;
    foreach (cell, is_partitioned ? table_and_descendants(table) : list_make1_oid(table))
        approach.add_one(lfirst_oid(cell), AccessExclusiveLock);
    approach.finish();
}

} // namespace mssql_locks
