#include "mssql_locks/shards/routes.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/foreign_tables.hpp"
#include "mssql_locks/backend/privileges.hpp"

extern "C" {
#include "catalog/pg_foreign_table.h"
#include "commands/defrem.h"
#include "foreign/foreign.h"
#include "libpq-fe.h"
}

namespace mssql_locks {

namespace {

bool is_libpq_option(const char* name) {
    static const PQconninfoOption* known = nullptr;
    if (known == nullptr && (known = PQconndefaults()) == nullptr)
        ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));
    for (const PQconninfoOption* option = known; option->keyword != nullptr; ++option) {
        if (strcmp(option->keyword, name) == 0)
            return true;
    }
    return false;
}

bool has_own_mapping(Oid role, Oid server) {
    return SearchSysCacheExists2(USERMAPPINGUSERSERVER, ObjectIdGetDatum(role), ObjectIdGetDatum(server));
}

bool has_mapping(const ShardRoute& route) {
    return has_own_mapping(route.role, route.server) || has_own_mapping(InvalidOid, route.server);
}

template <class Keep>
List* servers_of_tables(Keep keep) {
    List* servers = NIL;
    Relation catalog = table_open(ForeignTableRelationId, AccessShareLock);
    SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, nullptr, 0, nullptr);
    while (HeapTuple row = systable_getnext(scan)) {
        const auto* table = reinterpret_cast<Form_pg_foreign_table>(GETSTRUCT(row));
        if (!list_member_oid(servers, table->ftserver) && keep(*table))
            servers = lappend_oid(servers, table->ftserver);
    }
    systable_endscan(scan);
    table_close(catalog, AccessShareLock);
    return servers;
}

bool are_same(const ContextArray<const char*>& a, const ContextArray<const char*>& b) {
    return std::equal(a.begin(), a.end() - 1, b.begin(), b.end() - 1,
                      [](const char* x, const char* y) { return strcmp(x, y) == 0; });
}

} // namespace

bool Address::operator==(const Address& other) const {
    return strcmp(server_name, other.server_name) == 0 && needs_password == other.needs_password &&
           are_same(keywords, other.keywords) && are_same(values, other.values);
}

std::optional<Address> address_of(const ShardRoute& route, const char* application) {
    if (!is_postgres_fdw_server(route.server) || !has_mapping(route))
        return std::nullopt;
    const ForeignServer* server = GetForeignServer(route.server);
    Address address{server->servername, {}, {}, !superuser_arg(route.role), false};
    const auto add = [&](const char* keyword, const char* value) {
        address.keywords.push_back(keyword);
        address.values.push_back(value);
    };
    ListCell* cell = nullptr;
    foreach (cell, list_concat_copy(server->options, GetUserMapping(route.role, route.server)->options)) {
        auto* option = lfirst_node(DefElem, cell);
        if (strcmp(option->defname, "password_required") == 0)
            address.needs_password = address.needs_password && defGetBoolean(option);
        else if (is_libpq_option(option->defname))
            add(option->defname, defGetString(option));
        if (strcmp(option->defname, "password") == 0)
            address.has_password = defGetString(option)[0] != '\0';
    }
    add("application_name", application);
    add("client_encoding", GetDatabaseEncodingName());
    add(nullptr, nullptr);
    return address;
}

List* servers_of_enabled_tables() {
    return servers_of_tables([](const FormData_pg_foreign_table& it) { return find_guard_trigger(it.ftrelid); });
}

// A mapping for PUBLIC lets nobody connect who may not use a table.
List* servers_of_usable_tables() {
    return servers_of_tables([](const FormData_pg_foreign_table& it) {
        return has_own_mapping(GetUserId(), it.ftserver) || may_see_usage_of(it.ftrelid);
    });
}

} // namespace mssql_locks
