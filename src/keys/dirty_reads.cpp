#include "mssql_locks/keys/dirty_reads.hpp"

extern "C" {
#include "access/heaptoast.h"
}

namespace mssql_locks {

void detoast_dirty_row(Relation table, TupleTableSlot* row) {
    HeapTuple tuple = ExecFetchSlotHeapTuple(row, false, nullptr);
    if (!HeapTupleHasExternal(tuple))
        return;
    MemoryContext context = CurrentMemoryContext;
    PG_TRY();
    {
        HeapTuple whole = toast_flatten_tuple(tuple, row->tts_tupleDescriptor);
        const ItemPointerData tid = tuple->t_self;
        ExecForceStoreHeapTuple(whole, row, true);
        row->tts_tid = tid;
    }
    PG_CATCH();
    {
        if (geterrcode() != ERRCODE_DATA_CORRUPTED)
            PG_RE_THROW();
        MemoryContextSwitchTo(context);
        FlushErrorState();
        raise_data_moved(table);
    }
    PG_END_TRY();
}

void raise_data_moved(Relation table) {
    ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
            errmsg("could not continue a dirty read of \"%s\" because its data moved", RelationGetRelationName(table)),
            errdetail("An uncommitted row was rolled back while it was being read (SQL Server error 601)."));
}

} // namespace mssql_locks
