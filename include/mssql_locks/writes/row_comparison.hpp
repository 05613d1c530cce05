// Whether an update has left some columns exactly as they were.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

inline bool has_same_bytes(TupleTableSlot* a, TupleTableSlot* b, int attribute) {
    // An expression can depend on the whole row.
    if (attribute <= 0)
        return false;
    bool a_is_null = false;
    bool b_is_null = false;
    const Datum a_value = slot_getattr(a, attribute, &a_is_null);
    const Datum b_value = slot_getattr(b, attribute, &b_is_null);
    const FormData_pg_attribute* column = TupleDescAttr(a->tts_tupleDescriptor, attribute - 1);
    return a_is_null == b_is_null && (a_is_null || datumIsEqual(a_value, b_value, column->attbyval, column->attlen));
}

// Each member of the set, plus `offset`, is an attribute's number.
inline bool has_same_bytes(TupleTableSlot* a, TupleTableSlot* b, const Bitmapset* attributes, int offset) {
    for (int member = bms_next_member(attributes, -1); member >= 0; member = bms_next_member(attributes, member)) {
        if (!has_same_bytes(a, b, member + offset))
            return false;
    }
    return true;
}

} // namespace mssql_locks
