#include "mssql_locks/schema/schema_changes.hpp"

#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/schema/enabling.hpp"
#include "mssql_locks/schema/index_options.hpp"
#include "mssql_locks/schema/schema_locks.hpp"

extern "C" {
#include "commands/defrem.h"
#include "commands/extension.h"
#include "parser/parse_func.h"
}

namespace mssql_locks {

namespace {

Oid table_named(const RangeVar* name) {
    return RangeVarGetRelid(name, NoLock, true);
}

Oid partition_of(const AlterTableCmd* command) {
    return table_named(castNode(PartitionCmd, command->def)->name);
}

// A partition has its root's options, so one that comes with its own gives them up.
void before_attach(Oid parent, Oid partition) {
    if (!OidIsValid(partition) || !is_locking_enabled(partition) || get_rel_relispartition(partition))
        return;
    check_ownership(parent);
    if (!is_locking_enabled(parent))
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("cannot attach \"%s\", which has locking enabled, to \"%s\", which has not",
                       get_rel_name(partition), get_rel_name(parent)),
                errhint("Call sys.enable_locking() on the one, or sys.disable_locking() on the other."));
    disable_locking(partition);
}

// A detached partition has lost its guard, but the applications that use it have not changed. Whoever detaches it need
// not own it.
void keep_enabled(Oid partition, Oid former_parent, List* index_options) {
    std::optional<GuardTrigger> guard = find_guard_trigger(former_parent);
    if (!guard || get_rel_relkind(partition) == RELKIND_FOREIGN_TABLE)
        return;
    Oid user = InvalidOid;
    int context = 0;
    GetUserIdAndSecContext(&user, &context);
    SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, context | SECURITY_LOCAL_USERID_CHANGE);
    guard->options.indexes = index_options;
    enable_locking(partition, guard->options, IndexOptionsAre::Replaced);
    SetUserIdAndSecContext(user, context);
}

void refuse_to_disable_guard(Oid table, const char* trigger) {
    const std::optional<GuardTrigger> guard = find_guard_trigger(table);
    if (guard && strcmp(trigger, NameStr(guard->name)) == 0)
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("cannot disable trigger \"%s\" of \"%s\"", trigger, get_rel_name(table)),
                errdetail("It marks the table as having locking enabled."), errhint("Call sys.disable_locking()."));
}

bool awaits_row_key(Relation table) {
    const TableInfo& info = table_info(table);
    const IndexDefinition* clustered = info.primary;
    return info.names_rows_by_place() && clustered != nullptr && clustered->is_unique &&
           std::all_of(clustered->columns, clustered->columns + clustered->key_count, [table](const KeyColumn& column) {
               return TupleDescAttr(RelationGetDescr(table), column.attribute - 1)->attnotnull;
           });
}

// From 18 on, a NOT NULL can be validated beside the table's users. If that makes a unique clustered key enough to name
// the rows, their locks' names change.
void before_validation(Oid table) {
    if (!compat::owns_relation(table, GetUserId()))
        return;
    ListCell* cell = nullptr;
    foreach (cell, find_all_inheritors(table, NoLock, nullptr)) {
        Relation member =
            is_locking_enabled(lfirst_oid(cell)) ? try_relation_open(lfirst_oid(cell), AccessShareLock) : nullptr;
        if (member == nullptr)
            continue;
        const bool changes_names = member->rd_rel->relkind == RELKIND_RELATION && awaits_row_key(member);
        relation_close(member, AccessShareLock);
        if (changes_names)
            lock_out_readers(lfirst_oid(cell));
    }
}

void before_alteration(Oid table, const AlterTableCmd* command) {
    if (command->subtype == AT_ValidateConstraint)
        before_validation(table);
    if (command->subtype == AT_DisableTrig)
        refuse_to_disable_guard(table, command->name);
    if (get_rel_relkind(table) == RELKIND_PARTITIONED_INDEX && command->subtype == AT_AttachPartition)
        before_index_attachment(table, partition_of(command));
    if (get_rel_relkind(table) != RELKIND_PARTITIONED_TABLE)
        return;
    if (command->subtype == AT_AttachPartition ||
        (command->subtype == AT_DetachPartition && !castNode(PartitionCmd, command->def)->concurrent))
        lock_out_readers_first(table);
    if (command->subtype == AT_AttachPartition)
        before_attach(table, partition_of(command));
}

void check_storage(Oid table) {
    ListCell* cell = nullptr;
    foreach (cell, find_all_inheritors(table, AccessShareLock, nullptr)) {
        Relation member = relation_open(lfirst_oid(cell), NoLock);
        if (member->rd_rel->relkind == RELKIND_RELATION && is_locking_enabled(member))
            require_heap_storage(member);
        relation_close(member, NoLock);
    }
}

// Afterwards its indexes no longer lead to those that the options name.
List* index_options_to_detach(const AlterTableStmt* alter) {
    const auto* command = linitial_node(AlterTableCmd, alter->cmds);
    const bool detaches = command->subtype == AT_DetachPartition || command->subtype == AT_DetachPartitionFinalize;
    return detaches ? index_options_in_force(partition_of(command)) : NIL;
}

void after_alteration(Oid table, const AlterTableCmd* command, List* detached_index_options) {
    switch (command->subtype) {
    case AT_AttachPartition:
        lock_out_readers(table);
        check_storage(partition_of(command));
        break;
    case AT_DetachPartition:
    case AT_DetachPartitionFinalize:
        lock_out_readers(table);
        keep_enabled(partition_of(command), table, detached_index_options);
        break;
    case AT_AddInherit:
        lock_out_readers(table_named(castNode(RangeVar, command->def)));
        break;
    case AT_SetAccessMethod:
        check_storage(table);
        break;
    case AT_EnableTrig:
    case AT_EnableReplicaTrig:
    case AT_EnableTrigAll:
    case AT_EnableTrigUser:
    case AT_DisableTrigAll:
    case AT_DisableTrigUser:
        if (is_locking_enabled(table))
            keep_guards_firing(table);
        break;
    default:
        break;
    }
}

LockingOptions options_of(const CreateTrigStmt* trigger) {
    const std::optional<LockingOptions> options = parse_guard_arguments(trigger->args);
    if (!options)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("invalid arguments for %s()", kGuardFunctionName),
                errhint("Call sys.enable_locking() instead."));
    return *options;
}

bool wants_locking(Oid table) {
    if (!settings.lock_new_tables || creating_extension || IsBinaryUpgrade)
        return false;
    Relation opened = relation_open(table, NoLock);
    const bool result = opened->rd_rel->relkind == RELKIND_PARTITIONED_TABLE ||
                        (opened->rd_rel->relkind == RELKIND_RELATION && opened->rd_amhandler == F_HEAP_TABLEAM_HANDLER);
    relation_close(opened, NoLock);
    return result;
}

void run_alter_table(const UtilityCall& call) {
    // PostgreSQL may scribble on the command.
    const auto* alter = static_cast<AlterTableStmt*>(copyObjectImpl(call.statement->utilityStmt));
    ListCell* cell = nullptr;
    if (const Oid table = table_named(alter->relation); OidIsValid(table)) {
        lock_ancestors_first(table);
        foreach (cell, alter->cmds)
            before_alteration(table, lfirst_node(AlterTableCmd, cell));
    }
    List* detached_index_options = alter->cmds != NIL ? index_options_to_detach(alter) : NIL;
    call.run();
    const Oid table = table_named(alter->relation);
    const char kind = get_rel_relkind(table);
    if (kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE && kind != RELKIND_FOREIGN_TABLE)
        return;
    CommandCounterIncrement();
    lock_if_exclusive(table);
    foreach (cell, alter->cmds)
        after_alteration(table, lfirst_node(AlterTableCmd, cell), detached_index_options);
}

// The hook above hears of the tables that it names before it has locked them.
void run_truncate(const UtilityCall& call) {
    const List* names = castNode(TruncateStmt, call.statement->utilityStmt)->relations;
    ListCell* cell = nullptr;
    foreach (cell, names)
        lock_ancestors_first(table_named(lfirst_node(RangeVar, cell)));
    call.run();
    foreach (cell, names) {
        const Oid table = table_named(lfirst_node(RangeVar, cell));
        lock_ancestors_first(table); // it may have been enabled during the wait
        lock_if_exclusive(table);
    }
}

// A dump enables a table this way.
void run_create_trigger(const UtilityCall& call) {
    const auto* trigger = castNode(CreateTrigStmt, call.statement->utilityStmt);
    const Oid table = RangeVarGetRelid(trigger->relation, NoLock, false);
    if (LookupFuncName(trigger->funcname, 0, nullptr, true) != guard_function()) {
        if (trigger->replace)
            refuse_to_disable_guard(table, trigger->trigname);
        call.run();
        return;
    }
    PreventCommandIfReadOnly("CREATE TRIGGER");
    const LockingOptions options = options_of(trigger);
    lock_family_at_once(table);
    enable_locking(table, options, IndexOptionsAre::Replaced, trigger->trigname);
}

// Its parents' readers have guarded none of its gaps.
void run_create_table(const UtilityCall& call, const RangeVar* name) {
    Node* command = call.statement->utilityStmt;
    List* parents = NIL;
    ListCell* cell = nullptr;
    if (IsA(command, CreateStmt) || IsA(command, CreateForeignTableStmt)) {
        foreach (cell, reinterpret_cast<CreateStmt*>(command)->inhRelations)
            parents = lappend_oid(parents, table_named(lfirst_node(RangeVar, cell)));
    }
    if (!settings.lock_new_tables && parents == NIL) {
        call.run();
        return;
    }
    const char* table_name = pstrdup(name->relname);
    const Oid schema = RangeVarGetCreationNamespace(name);
    const bool existed = OidIsValid(get_relname_relid(table_name, schema));
    foreach (cell, existed ? NIL : parents)
        lock_out_readers_first(lfirst_oid(cell));
    call.run();
    CommandCounterIncrement();
    const Oid table = get_relname_relid(table_name, schema);
    if (existed || !OidIsValid(table))
        return;
    foreach (cell, parents)
        lock_out_readers(lfirst_oid(cell));
    if (get_rel_relispartition(table))
        check_storage(table);
    else if (wants_locking(table))
        enable_locking(table, {}, IndexOptionsAre::Replaced);
}

// It stands for an offline rebuild. PostgreSQL would lock only the indexes, which a reader opens after its table lock.
void run_reindex(const UtilityCall& call) {
    const auto* command = castNode(ReindexStmt, call.statement->utilityStmt);
    bool is_concurrent = false;
    ListCell* cell = nullptr;
    foreach (cell, command->params) {
        if (auto* option = lfirst_node(DefElem, cell); strcmp(option->defname, "concurrently") == 0)
            is_concurrent = defGetBoolean(option);
    }
    Oid table = command->relation != nullptr && !is_concurrent ? table_named(command->relation) : InvalidOid;
    if (command->kind == REINDEX_OBJECT_INDEX)
        table = IndexGetRelation(table, true);
    // The partitions of a table are rebuilt in transactions of their own.
    const bool locks = get_rel_relkind(table) == RELKIND_RELATION && !RecoveryInProgress();
    if (locks)
        lock_out_readers_first(table);
    call.run();
    if (locks)
        lock_out_readers(table);
}

void run_create_index(const UtilityCall& call) {
    before_index_creation(castNode(IndexStmt, call.statement->utilityStmt));
    call.run();
}

// Null unless the command creates a table.
const RangeVar* table_created_by(Node* command) {
    if (IsA(command, ExplainStmt))
        command = castNode(Query, castNode(ExplainStmt, command)->query)->utilityStmt;
    if (command != nullptr && (IsA(command, CreateStmt) || IsA(command, CreateForeignTableStmt)))
        return reinterpret_cast<CreateStmt*>(command)->relation;
    if (command != nullptr && IsA(command, CreateTableAsStmt))
        return castNode(CreateTableAsStmt, command)->into->rel;
    return nullptr;
}

} // namespace

bool run_schema_change(const UtilityCall& call) {
    Node* command = call.statement->utilityStmt;
    // The catalogs are read only for commands that a failed transaction does not allow.
    if (IsA(command, AlterTableStmt) && is_extension_installed())
        run_alter_table(call);
    else if (IsA(command, TruncateStmt) && is_extension_installed())
        run_truncate(call);
    else if (IsA(command, ReindexStmt) && is_extension_installed())
        run_reindex(call);
    else if (IsA(command, IndexStmt) && is_extension_installed())
        run_create_index(call);
    else if (IsA(command, DropStmt) && castNode(DropStmt, command)->removeType == OBJECT_INDEX &&
             is_extension_installed())
        run_drop_index(call);
    else if (IsA(command, CreateTrigStmt) && is_extension_installed())
        run_create_trigger(call);
    else if (const RangeVar* name = table_created_by(command); name != nullptr && is_extension_installed())
        run_create_table(call, name);
    else
        return false;
    return true;
}

} // namespace mssql_locks
