// Key identity: from a row to the values of its index entries, and from those to the resources that stand for them.
#pragma once

#include "mssql_locks/core/key_hash.hpp"
#include "mssql_locks/keys/table_info.hpp"

namespace mssql_locks {

struct KeyValues {
    std::array<Datum, INDEX_MAX_KEYS> values;
    std::array<bool, INDEX_MAX_KEYS> nulls;
};

// The resource of an index entry. Where entries may have equal values, the row's own key tells them apart.
struct EntryName {
    std::uint64_t identity;
    std::uint64_t value_hash;
    bool may_have_duplicates;
};

bool may_have_duplicates(const IndexDefinition& index, const bool* nulls);

// By the index's own comparison.
bool are_equal(const IndexDefinition& index, const KeyValues& a, const KeyValues& b);

// Lives, with what it allocates, in the memory context in which it is made.
class RowKeys {
public:
    explicit RowKeys(const TableInfo& table) : table_(table), home_(CurrentMemoryContext) {}

    const TableInfo& table() const { return table_; }

    // Frees the values that extract() has computed.
    void reset() {
        if (context_ != nullptr)
            ResetExprContext(context_);
    }

    // False if the row has no entry in a partial index.
    bool extract(const IndexDefinition& index, TupleTableSlot* row, KeyValues& key);

    // The row's KEY in the clustered index, or else its RID.
    std::uint64_t row_identity(TupleTableSlot* row);
    LockPath row_path(TupleTableSlot* row) {
        return table_.row_path(row_identity(row), ItemPointerGetBlockNumberNoCheck(&row->tts_tid));
    }

    // Whether other rows may have its value of the clustered key. The table is no heap.
    bool may_share_clustered_key(TupleTableSlot* row);

    // `row` is needed only where there may be duplicates; without it the name is that of the value alone.
    EntryName entry_name(const IndexDefinition& index, const Datum* values, const bool* nulls, TupleTableSlot* row);

private:
    struct Expressions {
        List* columns;
        ExprState* predicate;
    };

    ExprContext* context();
    bool compute(const IndexDefinition& index, TupleTableSlot* row, KeyValues& key);
    const Expressions& expressions_of(const IndexDefinition& index);
    void add_column(KeyHasher& hasher, const KeyColumn& column, Datum value);
    void add_other_columns(KeyHasher& hasher, const IndexDefinition& key, const IndexDefinition& index,
                           TupleTableSlot* row);
    void add_row_key(KeyHasher& hasher, const IndexDefinition& index, TupleTableSlot* row);

    const TableInfo& table_;
    MemoryContext home_;
    ExprContext* context_ = nullptr;
    Expressions* expressions_ = nullptr;
};

} // namespace mssql_locks
