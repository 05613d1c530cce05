#include "mssql_locks/backend/foreign_tables.hpp"

extern "C" {
#include "catalog/pg_language.h"
#include "foreign/fdwapi.h"
#include "foreign/foreign.h"
}

namespace mssql_locks {

bool is_postgres_fdw_handler(Oid function) {
    if (function < FirstNormalObjectId)
        return false;
    HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
    if (!HeapTupleIsValid(row))
        return false;
    const auto* form = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    bool is_handler = form->prorettype == FDW_HANDLEROID && form->prolang == ClanguageId;
    if (is_handler) {
        bool is_null = false;
        const Datum symbol = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_prosrc, &is_null);
        is_handler = !is_null && strcmp(TextDatumGetCString(symbol), "postgres_fdw_handler") == 0;
    }
    ReleaseSysCache(row);
    return is_handler;
}

bool is_postgres_fdw_server(Oid server) {
    const ForeignServer* found = GetForeignServerExtended(server, FSV_MISSING_OK);
    return found != nullptr && is_postgres_fdw_handler(GetForeignDataWrapper(found->fdwid)->fdwhandler);
}

bool is_postgres_fdw_table(Oid table) {
    return get_rel_relkind(table) == RELKIND_FOREIGN_TABLE && is_postgres_fdw_server(GetForeignServerIdByRelId(table));
}

} // namespace mssql_locks
