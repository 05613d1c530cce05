// Which columns of a row an index's entry stands for, and reading them from it.
#pragma once

#include "mssql_locks/keys/table_info.hpp"

namespace mssql_locks {

// Sets of columns are as pull_varattnos() numbers them.

// Whether they are all in the index, its INCLUDE list or the clustered key, as SQL Server's entry would hold them.
bool is_covered_by(const TableInfo& table, const IndexDefinition& index, const Bitmapset* columns);

class EntryColumns {
public:
    // Null unless PostgreSQL's entry holds them all.
    static EntryColumns* find(Relation table, Relation index, const Bitmapset* columns);

    // The other columns are null. The values point into the entry.
    void store(IndexTuple entry, const ItemPointerData& tid, TupleTableSlot* row) const {
        ExecClearTuple(row);
        memset(row->tts_isnull, true, row->tts_tupleDescriptor->natts);
        for (const Source* source = sources_; source != sources_ + count_; ++source)
            row->tts_values[source->column] =
                index_getattr(entry, source->attribute, descriptor_, &row->tts_isnull[source->column]);
        ExecStoreVirtualTuple(row);
        row->tts_tid = tid;
        row->tts_tableOid = table_;
    }

    struct Source {
        int column;    // of the row, from 0
        int attribute; // of the index, from 1
    };

    EntryColumns(Oid table, TupleDesc descriptor, const Source* sources, int count)
        : table_(table), descriptor_(descriptor), sources_(sources), count_(count) {}

private:
    Oid table_;
    TupleDesc descriptor_;
    const Source* sources_;
    int count_;
};

} // namespace mssql_locks
