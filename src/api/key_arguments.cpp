#include "mssql_locks/api/key_arguments.hpp"

#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/api/resource_value.hpp"
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/native_locks.hpp"

extern "C" {
#include "optimizer/optimizer.h"
#include "parser/parse_coerce.h"
#include "parser/parse_collate.h"
#include "utils/partcache.h"
}

namespace mssql_locks {

namespace {

[[noreturn]] void raise_bad_key(const TypedValue& given, Oid type, const char* reason) {
    constexpr int kLongestReason = 256; // it may quote the value
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("key value of type %s does not fit an index column of type %s", format_type_be(given.type),
                   format_type_be(type)),
            reason != nullptr ? errdetail_internal("%s", excerpt(reason, kLongestReason)) : 0,
            errhint("Pass the values in the order and the types of the index's columns."));
}

Datum evaluate_cast(const TypedValue& given, Oid type, int32 modifier) {
    int16 length = 0;
    bool by_value = false;
    get_typlenbyval(given.type, &length, &by_value);
    const auto cast = [&](Oid from, int from_length, Datum value, bool from_by_value) {
        Const* constant = makeConst(from, -1, get_typcollation(from), from_length, value, false, from_by_value);
        return coerce_to_target_type(nullptr, reinterpret_cast<Node*>(constant), from, type, modifier,
                                     COERCION_ASSIGNMENT, COERCE_IMPLICIT_CAST, -1);
    };
    Node* expression = cast(given.type, length, given.value, by_value);
    if (expression == nullptr && given.type == TEXTOID)
        expression = cast(UNKNOWNOID, -2, CStringGetDatum(TextDatumGetCString(given.value)), false);
    if (expression == nullptr)
        raise_bad_key(given, type, nullptr);
    assign_expr_collations(nullptr, expression);
    const auto* result =
        castNode(Const, evaluate_expr(reinterpret_cast<Expr*>(expression), type, modifier, exprCollation(expression)));
    if (result->constisnull)
        raise_bad_key(given, type, nullptr);
    return result->constvalue;
}

struct GivenValues {
    Datum* values = nullptr;
    Oid* types = nullptr;
    bool* nulls = nullptr;
    int count = 0;

    TypedValue operator[](int position) const { return {values[position], nulls[position], types[position]}; }
};

// Also stores the value in the row, if it is one of the table's columns.
Datum take_value(const TypedValue& given, const KeyColumn& column, TupleTableSlot* row) {
    const int position = column.attribute - 1;
    const int32 modifier = position < 0 ? -1 : TupleDescAttr(row->tts_tupleDescriptor, position)->atttypmod;
    const Datum value = given.is_null ? 0 : cast_key_value(given, column.type, modifier);
    if (position >= 0) {
        row->tts_values[position] = value;
        row->tts_isnull[position] = given.is_null;
    }
    return value;
}

// The columns that may follow a key, to name one of its duplicates: those of the clustered key, and then those of the
// primary key if that tells rows apart.
List* row_columns(const TableInfo& table, const IndexDefinition& index) {
    List* columns = NIL;
    for (const IndexDefinition* key : {table.primary, table.uniquifier}) {
        for (int i = 0; key != nullptr && key != &index && !table.names_rows_by_place() && i < key->key_count; ++i)
            columns = lappend(columns, &key->columns[i]);
    }
    return columns;
}

// Fills the key, and returns a row that has the given values and is NULL elsewhere.
TupleTableSlot* read_key(const OpenIndex& target, const GivenValues& given, KeyValues& key) {
    const IndexDefinition& index = target.definition;
    const List* further = row_columns(target.info, index);
    const int longer_count = index.key_count + list_length(further);
    if (given.count != index.key_count && given.count != longer_count)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg_plural("index \"%s\" has %d key column, not %d", "index \"%s\" has %d key columns, not %d",
                              index.key_count, RelationGetRelationName(target.index), index.key_count, given.count),
                errhint("Pass one value for each column. The row's own key may follow, to name one of several "
                        "duplicates."));

    TupleTableSlot* row = ExecStoreAllNullTuple(MakeSingleTupleTableSlot(target.info.descriptor, &TTSOpsVirtual));
    for (int i = 0; i < given.count; ++i) {
        const bool is_own = i < index.key_count;
        const KeyColumn& column =
            is_own ? index.columns[i] : *static_cast<KeyColumn*>(list_nth(further, i - index.key_count));
        if (given.nulls[i] &&
            (is_own ? index.is_primary_key : compat::is_never_null(target.info.descriptor, column.attribute)))
            ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("a primary key value must not be null"),
                    errhint("Use sys.end_key_resource() for the key past the last."));
        const Datum value = take_value(given[i], column, row);
        if (is_own) {
            key.values[i] = value;
            key.nulls[i] = given.nulls[i];
        }
    }
    return row;
}

bool belongs_in_partition(Relation partition, TupleTableSlot* row) {
    EState* state = CreateExecutorState();
    ExprContext* context = GetPerTupleExprContext(state);
    context->ecxt_scantuple = row;
    const bool belongs = ExecCheck(ExecPrepareCheck(RelationGetPartitionQual(partition), state), context);
    FreeExecutorState(state);
    return belongs;
}

// Only a unique key is sure to contain the partition key.
void require_routable(Oid index) {
    HeapTuple row = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(index));
    if (!HeapTupleIsValid(row))
        raise_missing_relation(index);
    const bool is_unique = reinterpret_cast<Form_pg_index>(GETSTRUCT(row))->indisunique;
    ReleaseSysCache(row);
    if (!is_unique)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("a key of \"%s\" may lie in any of its partitions", get_rel_name(index)),
                errhint("Name the index of one partition."));
}

// The table first, as everywhere in PostgreSQL.
Oid lock_table_of(Oid index) {
    const Oid table = IndexGetRelation(index, true);
    if (OidIsValid(table))
        lock_natively(table, kSessionTimeout);
    if (!OidIsValid(table) || IndexGetRelation(index, true) != table)
        raise_missing_relation(index);
    return table;
}

} // namespace

void OpenIndex::close() const {
    index_close(index, NoLock);
    table_close(table, NoLock);
}

OpenIndex open_index(Oid index) {
    Relation table = table_open(lock_table_of(index), NoLock);
    require_heap_storage(table);
    Relation relation = index_open(index, AccessShareLock);
    const TableInfo& info = table_info(table);
    const IndexDefinition* definition = info.find_index(index);
    if (definition == nullptr || !relation->rd_index->indisvalid || RELATION_IS_OTHER_TEMP(table))
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("index \"%s\" cannot be read", RelationGetRelationName(relation)),
                errhint("It is not valid, or belongs to a temporary table of another session."));
    return {table, relation, info, *definition};
}

List* leaf_indexes_of(Oid index) {
    lock_table_of(index);
    List* leaves = NIL;
    ListCell* cell = nullptr;
    foreach (cell, find_all_inheritors(index, NoLock, nullptr)) {
        if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_INDEX)
            leaves = lappend_oid(leaves, lfirst_oid(cell));
    }
    return leaves;
}

Datum cast_key_value(const TypedValue& given, Oid type, int32 modifier) {
    if (given.type == type && modifier < 0)
        return given.value;
    MemoryContext context = CurrentMemoryContext;
    volatile Datum result = 0;
    PG_TRY();
    { result = evaluate_cast(given, type, modifier); }
    PG_CATCH();
    {
        const int code = geterrcode();
        if (ERRCODE_TO_CATEGORY(code) != ERRCODE_DATA_EXCEPTION || code == ERRCODE_INVALID_PARAMETER_VALUE)
            PG_RE_THROW();
        MemoryContextSwitchTo(context);
        const ErrorData* error = CopyErrorData();
        FlushErrorState();
        raise_bad_key(given, type, error->message);
    }
    PG_END_TRY();
    return result;
}

KeyArgument key_argument(FunctionCallInfo call) {
    const Oid index = index_named_by(relation_argument(call, 0));
    GivenValues given;
    given.count = std::max(extract_variadic_args(call, 1, true, &given.values, &given.types, &given.nulls), 0);
    const bool is_partitioned = get_rel_relkind(index) == RELKIND_PARTITIONED_INDEX;
    if (is_partitioned)
        require_routable(index);

    ListCell* cell = nullptr;
    foreach (cell, leaf_indexes_of(index)) {
        KeyArgument result{open_index(lfirst_oid(cell)), {}, nullptr};
        TupleTableSlot* row = read_key(result.target, given, result.key);
        if (!is_partitioned || belongs_in_partition(result.target.table, row)) {
            result.row = given.count > result.target.definition.key_count ? row : nullptr;
            return result;
        }
        result.target.close();
    }
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("no partition of \"%s\" holds this key", get_rel_name(index)),
            errhint("Create a partition for it, or lock the table."));
}

} // namespace mssql_locks
