#include "mssql_locks/keys/owner_code.hpp"

namespace mssql_locks {

namespace {

bool finds_user_code(Node* node, void* /*context*/) {
    const auto is_users = [](Oid function, void* /*context*/) { return function >= FirstNormalObjectId; };
    return node != nullptr && (IsA(node, CoerceToDomain) || check_functions_in_node(node, is_users, nullptr) ||
                               expression_tree_walker(node, compat::walker(finds_user_code), nullptr));
}

// The user must not choose what the owner's code means by a name.
const char* trusted_search_path(Oid schema, Oid user) {
    if (compat::may_create_in_schema(schema, user))
        return "pg_catalog, pg_temp";
    return psprintf("pg_catalog, %s, pg_temp", quote_identifier(get_namespace_name(schema)));
}

} // namespace

bool has_user_code(Node* expression) {
    return finds_user_code(expression, nullptr);
}

AsTableOwner::AsTableOwner(Oid table) {
    HeapTuple row = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
    if (!HeapTupleIsValid(row))
        elog(ERROR, "cache lookup failed for relation %u", table);
    const Oid owner = reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relowner;
    const Oid schema = reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relnamespace;
    ReleaseSysCache(row);

    GetUserIdAndSecContext(&user_, &context_);
    if (user_ == owner)
        return;
    SetUserIdAndSecContext(owner, context_ | SECURITY_RESTRICTED_OPERATION);
    settings_level_ = NewGUCNestLevel();
    if (!has_privs_of_role(user_, owner))
        set_config_option("search_path", trusted_search_path(schema, user_), PGC_USERSET, PGC_S_SESSION,
                          GUC_ACTION_SAVE, true, 0, false);
}

void AsTableOwner::leave() const {
    if (settings_level_ == 0)
        return;
    AtEOXact_GUC(false, settings_level_);
    SetUserIdAndSecContext(user_, context_);
}

} // namespace mssql_locks
