#include "mssql_locks/planner/like_ranges.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/planner/prefix_range.hpp"

extern "C" {
#include "catalog/pg_collation.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_opfamily.h"
#include "optimizer/paths.h"
}

namespace mssql_locks {

namespace {

constexpr Selectivity kHardlyEver = 1e-9;

// A text column of a B-tree.
struct Column {
    Expr* operand;
    Oid type;
    Oid family;
    Oid collation;

    bool is_padded() const { return type == BPCHAROID; }
    bool has_pattern_ops() const {
        return family == TEXT_PATTERN_BTREE_FAM_OID || family == BPCHAR_PATTERN_BTREE_FAM_OID;
    }
    bool is_known() const {
        return has_pattern_ops() || family == TEXT_BTREE_FAM_OID || family == BPCHAR_BTREE_FAM_OID;
    }
    Oid order() const { return has_pattern_ops() ? C_COLLATION_OID : collation; }

    Expr* compared(int16 strategy, Expr* bound) const {
        if (is_padded())
            bound = &makeRelabelType(bound, type, -1, collation, COERCE_IMPLICIT_CAST)->xpr;
        return make_condition({get_opfamily_member(family, type, type, strategy), collation, operand, bound, false});
    }
};

Expr* text_constant(std::string_view value) {
    return &makeConst(TEXTOID, -1, DEFAULT_COLLATION_OID, -1, text_datum(value), false, false)->xpr;
}

List* range_of_constant(const Column& column, const Const* pattern) {
    // PostgreSQL seeks by itself in the order of bytes.
    if (pattern->constisnull || compat::sorts_bytewise(column.order()))
        return NIL;
    const PrefixRange range =
        range_of_prefix(fixed_prefix_of(view_of(pattern->constvalue), column.is_padded()), column.order());
    List* conditions = NIL;
    if (!range.low.empty())
        conditions = lappend(conditions, column.compared(BTGreaterEqualStrategyNumber, text_constant(range.low)));
    if (range.high)
        conditions = lappend(conditions, column.compared(BTLessStrategyNumber, text_constant(*range.high)));
    return conditions;
}

bool is_concatenation(const void* pattern) {
    return is_opclause(pattern) && get_opcode(static_cast<const OpExpr*>(pattern)->opno) == F_TEXTCAT;
}

// As in '%' || $1.
bool begins_with_wildcard(const Node* pattern) {
    while (is_concatenation(pattern))
        pattern = get_leftop(pattern);
    if (!IsA(pattern, Const) || castNode(Const, pattern)->constisnull)
        return false;
    const std::string_view start = view_of(castNode(Const, pattern)->constvalue);
    return !start.empty() && fixed_prefix_of(start, false).empty();
}

// No string is greater than all others, so a pattern without an upper bound needs a branch of its own.
List* range_of_parameter(const Column& column, Expr* pattern) {
    if (begins_with_wildcard(reinterpret_cast<Node*>(pattern)) || CollationOrder::of(column.order()) == nullptr)
        return NIL;
    const Oid function = own_function("mssql_locks_like_bound", {TEXTOID, INT4OID, BOOLOID});
    if (!OidIsValid(function))
        return NIL;
    const auto condition = [&](int16 strategy, LikeBound bound) {
        Const* which =
            makeConst(INT4OID, -1, InvalidOid, sizeof(int32), Int32GetDatum(static_cast<int32>(bound)), false, true);
        List* arguments = list_make3(pattern, which, makeBoolConst(column.is_padded(), false));
        return column.compared(
            strategy,
            &makeFuncExpr(function, TEXTOID, arguments, column.collation, column.order(), COERCE_EXPLICIT_CALL)->xpr);
    };
    Expr* closed = make_andclause(list_make2(condition(BTGreaterEqualStrategyNumber, LikeBound::Low),
                                             condition(BTLessStrategyNumber, LikeBound::High)));
    return list_make1(
        make_orclause(list_make2(closed, condition(BTGreaterEqualStrategyNumber, LikeBound::LowOfOpenEnd))));
}

} // namespace

bool is_like(Oid operation) {
    return operation == OID_TEXT_LIKE_OP || operation == OID_BPCHAR_LIKE_OP;
}

List* ranges_implied_by_like(const RelOptInfo* relation, const Comparison& like) {
    // Otherwise a match need not begin with the same bytes.
    if (like.is_list || !OidIsValid(like.collation) || !get_collation_isdeterministic(like.collation))
        return NIL;
    const Oid type = like.operation == OID_TEXT_LIKE_OP ? TEXTOID : BPCHAROID;
    List* conditions = NIL;
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist) {
        auto* index = lfirst_node(IndexOptInfo, cell);
        for (int i = 0; i < index->nkeycolumns; ++i) {
            const Column column{like.column, type, index->opfamily[i], index->indexcollations[i]};
            if (index->opcintype[i] != type || !column.is_known() ||
                !match_index_to_operand(reinterpret_cast<Node*>(like.column), i, index))
                continue;
            conditions = list_concat_unique(conditions, IsA(like.value, Const)
                                                            ? range_of_constant(column, castNode(Const, like.value))
                                                            : range_of_parameter(column, like.value));
        }
    }
    return conditions;
}

// PostgreSQL takes an open range for a third of the table. That is fair to a bare parameter, which may well be
// '%abc%', but not to $1 || '%'.
void estimate_like_range(RestrictInfo* clause) {
    if (clause->orclause == nullptr)
        return;
    auto* open_end = llast_node(RestrictInfo, castNode(BoolExpr, clause->orclause)->args);
    const Node* bound = strip_implicit_coercions(get_rightop(open_end->clause));
    if (is_funcclause(bound) && is_concatenation(linitial(castNode(FuncExpr, bound)->args)))
        open_end->norm_selec = kHardlyEver;
}

} // namespace mssql_locks
