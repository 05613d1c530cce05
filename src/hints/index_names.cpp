#include "mssql_locks/hints/index_names.hpp"

namespace mssql_locks {

namespace {

// Cut as PostgreSQL cut it when the object was created.
const char* identifier_of(const HintedName& name) {
    return pnstrdup(name.text.data(),
                    pg_mbcliplen(name.text.data(), static_cast<int>(name.text.size()), NAMEDATALEN - 1));
}

} // namespace

bool is_name_of(const HintedName& name, const char* object) {
    return object != nullptr && pg_strcasecmp(identifier_of(name), object) == 0;
}

Oid find_named_index(Oid table, const HintedName& name) {
    Relation opened = relation_open(table, NoLock);
    const List* indexes = RelationGetIndexList(opened);
    relation_close(opened, NoLock);

    Oid found = InvalidOid;
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        const Oid index = lfirst_oid(cell);
        const List* family = lcons_oid(index, get_rel_relispartition(index) ? get_partition_ancestors(index) : NIL);
        ListCell* member = nullptr;
        foreach (member, family) {
            const char* spelling = get_rel_name(lfirst_oid(member));
            if (is_name_of(name, spelling) && (!OidIsValid(found) || name.text == spelling))
                found = index;
        }
    }
    return found;
}

} // namespace mssql_locks
