#include "mssql_locks/keys/row_keys.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/owner_code.hpp"

extern "C" {
#include "common/hashfn.h"
#include "utils/numeric.h"
}

namespace mssql_locks {

namespace {

// The function manager writes its caches into an FmgrInfo, which is otherwise read-only.
FmgrInfo* callable(const FmgrInfo& function) {
    return const_cast<FmgrInfo*>(&function); // NOLINT(cppcoreguidelines-pro-type-const-cast)
}

uint64 hash_image(const KeyColumn& column, Datum value) {
    if (column.by_value)
        return column.length == sizeof(Datum) ? value : value & ((Datum{1} << (8 * column.length)) - 1);
    const char* bytes = DatumGetPointer(value);
    std::size_t length = column.length == -2 ? strlen(bytes) : column.length;
    if (column.length == -1) {
        const varlena* whole = PG_DETOAST_DATUM_PACKED(value);
        bytes = VARDATA_ANY(whole);
        length = VARSIZE_ANY_EXHDR(whole);
    }
    return hash_bytes_extended(reinterpret_cast<const unsigned char*>(bytes), static_cast<int>(length), 0);
}

uint64 hash_signed_numeric(Datum value) {
    const Datum sign = DirectFunctionCall2(numeric_cmp, value, NumericGetDatum(int64_to_numeric(0)));
    return DatumGetUInt64(DirectFunctionCall2(hash_numeric_extended, value, Int64GetDatum(DatumGetInt32(sign) < 0)));
}

uint64 hash_value(const KeyColumn& column, Datum value) {
    switch (column.hash_kind) {
    case ColumnHash::Extended:
        return DatumGetUInt64(FunctionCall2Coll(callable(column.hash), column.collation, value, UInt64GetDatum(0)));
    case ColumnHash::Standard:
        return DatumGetUInt32(FunctionCall1Coll(callable(column.hash), column.collation, value));
    case ColumnHash::Numeric:
        return hash_signed_numeric(value);
    case ColumnHash::Image:
        return hash_image(column, value);
    default:
        return 0;
    }
}

bool are_equal(const KeyColumn& column, Datum a, Datum b) {
    if (column.by_value && a == b)
        return true;
    if (column.hash_kind == ColumnHash::Int4)
        return DatumGetInt32(a) == DatumGetInt32(b);
    return DatumGetInt32(FunctionCall2Coll(callable(column.compare), column.collation, a, b)) == 0;
}

std::uint64_t rid_of(TupleTableSlot* row) {
    return make_rid(ItemPointerGetBlockNumber(&row->tts_tid), ItemPointerGetOffsetNumber(&row->tts_tid));
}

} // namespace

bool may_have_duplicates(const IndexDefinition& index, const bool* nulls) {
    return !index.is_unique ||
           (index.nulls_are_distinct && std::find(nulls, nulls + index.key_count, true) != nulls + index.key_count);
}

bool are_equal(const IndexDefinition& index, const KeyValues& a, const KeyValues& b) {
    for (int i = 0; i < index.key_count; ++i) {
        if (a.nulls[i] != b.nulls[i] || (!a.nulls[i] && !are_equal(index.columns[i], a.values[i], b.values[i])))
            return false;
    }
    return true;
}

ExprContext* RowKeys::context() {
    if (context_ == nullptr) {
        MemoryContext outer = MemoryContextSwitchTo(home_);
        context_ = CreateStandaloneExprContext();
        MemoryContextSwitchTo(outer);
    }
    return context_;
}

const RowKeys::Expressions& RowKeys::expressions_of(const IndexDefinition& index) {
    MemoryContext outer = MemoryContextSwitchTo(home_);
    if (expressions_ == nullptr)
        expressions_ = allocate_array<Expressions>(table_.index_count);
    Expressions& expressions = expressions_[&index - table_.begin()];
    if (expressions.columns == NIL && expressions.predicate == nullptr) {
        // The right to call each function is checked here.
        const AsTableOwner owner(table_.oid);
        expressions = {ExecInitExprList(index.expressions, nullptr), ExecInitQual(index.predicate, nullptr)};
        owner.leave();
    }
    MemoryContextSwitchTo(outer);
    return expressions;
}

bool RowKeys::extract(const IndexDefinition& index, TupleTableSlot* row, KeyValues& key) {
    if (likely(!index.has_user_expressions))
        return compute(index, row, key);
    MemoryContext outer = MemoryContextSwitchTo(context()->ecxt_per_tuple_memory);
    const AsTableOwner owner(table_.oid);
    const bool has_entry = compute(index, row, key);
    owner.leave();
    MemoryContextSwitchTo(outer);
    return has_entry;
}

bool RowKeys::compute(const IndexDefinition& index, TupleTableSlot* row, KeyValues& key) {
    const Expressions* expressions = nullptr;
    if (index.expressions != NIL || index.predicate != NIL) {
        expressions = &expressions_of(index);
        context()->ecxt_scantuple = row;
        if (!ExecQual(expressions->predicate, context_))
            return false;
    }
    for (int i = 0, evaluated = 0; i < index.key_count; ++i) {
        if (const AttrNumber attribute = index.columns[i].attribute; attribute != 0 || expressions == nullptr)
            key.values[i] = slot_getattr(row, attribute, &key.nulls[i]);
        else
            key.values[i] = ExecEvalExprSwitchContext(list_nth_node(ExprState, expressions->columns, evaluated++),
                                                      context_, &key.nulls[i]);
    }
    return true;
}

inline void RowKeys::add_column(KeyHasher& hasher, const KeyColumn& column, Datum value) {
    if (column.hash_kind == ColumnHash::Int4) {
        hasher.add<4>(DatumGetUInt32(value));
    } else if (column.hash_kind == ColumnHash::Int8) {
        hasher.add<8>(DatumGetUInt64(value));
    } else if (column.hash_kind == ColumnHash::Int2) {
        hasher.add<2>(DatumGetUInt16(value));
    } else {
        MemoryContext outer = MemoryContextSwitchTo(context()->ecxt_per_tuple_memory);
        hasher.add<8>(hash_value(column, value));
        MemoryContextSwitchTo(outer);
    }
}

// As entry_name() names its entry in the clustered index.
std::uint64_t RowKeys::row_identity(TupleTableSlot* row) {
    if (table_.primary == nullptr)
        return rid_of(row);
    KeyHasher hasher;
    for (int i = 0; i < table_.primary->key_count; ++i) {
        const KeyColumn& column = table_.primary->columns[i];
        bool is_null = false;
        const Datum value = slot_getattr(row, column.attribute, &is_null);
        if (is_null)
            hasher.add_null(i + 1);
        else
            add_column(hasher, column, value);
    }
    if (unlikely(may_share_clustered_key(row)))
        add_row_key(hasher, *table_.primary, row);
    return hasher.hash();
}

bool RowKeys::may_share_clustered_key(TupleTableSlot* row) {
    if (likely(table_.primary->has_one_row_a_key))
        return false;
    KeyValues key;
    compute(*table_.primary, row, key);
    return may_have_duplicates(*table_.primary, key.nulls.data());
}

// Those of `key` that `index` does not have already.
void RowKeys::add_other_columns(KeyHasher& hasher, const IndexDefinition& key, const IndexDefinition& index,
                                TupleTableSlot* row) {
    std::for_each(key.columns, key.columns + key.key_count, [&](const KeyColumn& column) {
        bool is_null = false;
        const Datum value = slot_getattr(row, column.attribute, &is_null);
        if (!is_null && std::none_of(index.columns, index.columns + index.key_count,
                                     [&](const KeyColumn& it) { return it.attribute == column.attribute; }))
            add_column(hasher, column, value);
    });
}

// What tells the row from the others that have its value in the index.
void RowKeys::add_row_key(KeyHasher& hasher, const IndexDefinition& index, TupleTableSlot* row) {
    if (table_.names_rows_by_place()) {
        hasher.add<6>(rid_of(row));
        return;
    }
    add_other_columns(hasher, *table_.primary, index, row);
    if (may_share_clustered_key(row))
        add_other_columns(hasher, *table_.uniquifier, index, row);
}

EntryName RowKeys::entry_name(const IndexDefinition& index, const Datum* values, const bool* nulls,
                              TupleTableSlot* row) {
    KeyHasher hasher;
    for (int i = 0; i < index.key_count; ++i) {
        if (nulls[i])
            hasher.add_null(i + 1);
        else
            add_column(hasher, index.columns[i], values[i]);
    }
    EntryName name{0, hasher.hash(), may_have_duplicates(index, nulls)};
    if (name.may_have_duplicates && row != nullptr)
        add_row_key(hasher, index, row);
    name.identity = hasher.hash();
    return name;
}

} // namespace mssql_locks
