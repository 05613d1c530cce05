#include "mssql_locks/backend/privileges.hpp"

#include "mssql_locks/backend/catalog.hpp"

extern "C" {
#include "utils/rls.h"
}

namespace mssql_locks {

namespace {

// A table that has gone grants nothing.
bool has_on_table(Oid table, AclMode privileges, Oid role) {
    bool is_missing = false;
    return pg_class_aclcheck_ext(table, role, privileges, &is_missing) == ACLCHECK_OK;
}

bool has_on_table_or_column(Oid table, AclMode privileges, Oid role) {
    return has_on_table(table, privileges, role) ||
           pg_attribute_aclcheck_all(table, role, privileges & ACL_ALL_RIGHTS_COLUMN, ACLMASK_ANY) == ACLCHECK_OK;
}

bool may_select_column(Oid table, const char* name) {
    bool is_missing = false;
    return pg_attribute_aclcheck_ext(table, get_attnum(table, name), GetUserId(), ACL_SELECT, &is_missing) ==
           ACLCHECK_OK;
}

// `through` is the index's table or the root above it, whose columns have the same names.
bool may_read_columns_of(Oid index, Oid through) {
    HeapTuple row = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(index));
    if (!HeapTupleIsValid(row))
        return false;
    const auto* definition = reinterpret_cast<Form_pg_index>(GETSTRUCT(row));
    const auto may_read = [&](AttrNumber column) {
        const char* name = get_attname(definition->indrelid, column, true);
        return name != nullptr && may_select_column(through, name);
    };
    const bool result =
        std::all_of(definition->indkey.values, definition->indkey.values + definition->indnkeyatts, may_read);
    ReleaseSysCache(row);
    return result;
}

// A key's hash may take in the clustered key and the primary key.
bool may_read_hashed_columns(HobtId hobt, Oid through) {
    if (!may_read_columns_of(index_of_hobt(hobt), through))
        return false;
    const List* btrees = btree_hobts_of(relation_of_hobt(hobt));
    ListCell* cell = nullptr;
    foreach (cell, btrees) {
        const auto* btree = static_cast<IndexHobt*>(lfirst(cell));
        if ((btree->is_clustered || btree->is_primary_key) && !may_read_columns_of(btree->index, through))
            return false;
    }
    return true;
}

bool may_see_keys_through(HobtId hobt, Oid table) {
    return check_enable_rls(table, InvalidOid, true) != RLS_ENABLED &&
           (has_on_table(table, ACL_SELECT, GetUserId()) || may_read_hashed_columns(hobt, table));
}

struct Rights {
    AclMode any_of;
    const char* words;
};

// Those of LOCK TABLE, for which a right to some columns is not enough. A reader may also take S, as HOLDLOCK does.
Rights rights_for_whole_table(Mode mode) {
    constexpr AclMode kChange = ACL_UPDATE | ACL_DELETE | ACL_TRUNCATE;
    if (mode == Mode::S)
        return {ACL_SELECT | kChange, "SELECT, UPDATE, DELETE or TRUNCATE"};
    if (!needs_write_privilege(mode))
        return {ACL_SELECT, "SELECT"};
    if (parts_of(mode).whole == Strength::None)
        return {ACL_INSERT | kChange, "INSERT, UPDATE, DELETE or TRUNCATE"};
    return {kChange, "UPDATE, DELETE or TRUNCATE"};
}

void check_whole_table_privilege(Oid table, Mode mode) {
    const Rights rights = rights_for_whole_table(mode);
    if (!has_on_table(table, rights.any_of, GetUserId()) &&
        !has_on_table(root_table_of(table), rights.any_of, GetUserId()))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to lock table %s in mode %s", get_rel_name(table), mode_name(mode)),
                errhint("This mode needs the %s privilege on the whole table.", rights.words));
}

} // namespace

void check_table_lock_privilege(Oid table, Mode mode, Oid role) {
    const bool writes = needs_write_privilege(mode);
    const AclMode wanted = writes ? ACL_INSERT | ACL_UPDATE | ACL_DELETE | ACL_TRUNCATE : ACL_SELECT;
    if (has_on_table_or_column(table, wanted, role) || has_on_table_or_column(root_table_of(table), wanted, role))
        return;
    ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
            errmsg("permission denied to lock table %s in mode %s", get_rel_name(table), mode_name(mode)),
            writes ? errhint("This mode needs the INSERT, UPDATE, DELETE or TRUNCATE privilege.")
                   : errhint("This mode needs the SELECT privilege."));
}

void check_lock_privilege(const ResourceId& resource, Mode mode) {
    const Oid table = table_of_resource(resource);
    if (OidIsValid(table) && is_row_or_page(resource.type))
        check_table_lock_privilege(table, mode, GetUserId());
    else if (OidIsValid(table))
        check_whole_table_privilege(table, mode);
    else if (!compat::owns_database(MyDatabaseId, GetUserId()))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to lock a resource of type %s", resource_type_name(resource.type)),
                errhint("Only the database's owner may lock resources that belong to no table."));
}

bool may_see_keys(HobtId hobt) {
    const Oid table = relation_of_hobt(hobt);
    return superuser() || may_see_keys_through(hobt, table) || may_see_keys_through(hobt, root_table_of(table));
}

bool may_read_column(Oid table, const char* name) {
    const auto through = [name](Oid it) {
        return check_enable_rls(it, InvalidOid, true) != RLS_ENABLED &&
               (has_on_table(it, ACL_SELECT, GetUserId()) || may_select_column(it, name));
    };
    return through(table) || through(root_table_of(table));
}

bool may_see_usage_of(Oid table) {
    const auto uses = [](Oid it) {
        return has_on_table_or_column(it, ACL_SELECT | ACL_INSERT | ACL_UPDATE | ACL_DELETE | ACL_TRUNCATE,
                                      GetUserId());
    };
    return has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS) || uses(table) || uses(root_table_of(table));
}

bool may_see_sessions_of(Oid role) {
    return has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS) || has_privs_of_role(GetUserId(), role);
}

} // namespace mssql_locks
