// Reading a system catalog that has no cache.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Calls visit(row, descriptor) for each row of a catalog whose indexed column names the object.
template <class Visit>
void scan_catalog(Oid catalog, Oid index, AttrNumber column, Oid object, Visit visit, Snapshot snapshot = nullptr) {
    ScanKeyData key;
    ScanKeyInit(&key, column, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object));
    Relation relation = table_open(catalog, AccessShareLock);
    SysScanDesc scan = systable_beginscan(relation, index, true, snapshot, 1, &key);
    for (HeapTuple row = systable_getnext(scan); HeapTupleIsValid(row); row = systable_getnext(scan))
        visit(row, RelationGetDescr(relation));
    systable_endscan(scan);
    table_close(relation, AccessShareLock);
}

} // namespace mssql_locks
